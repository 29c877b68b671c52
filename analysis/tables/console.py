"""Printing a table to a terminal."""

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from analysis.tables.costs import PHASES
from analysis.tables.table import Column, ReportTable
from analysis.text import printable

_PADDING = 2


def print_table(table: ReportTable, console: Console, max_rows: int = 60) -> None:
    console.print()
    console.print(Text(printable(table.title), style="bold"))
    head, label_width = table.head(max_rows), console.width // 2
    if head.sections:
        for indices in _column_batches(head, console.width, label_width):
            console.print(_rich_table(head, indices, label_width))
    if (hidden := len(table.rows) - max_rows) > 0:
        console.print(Text(f"{hidden:,} more rows are in the tables of `jpobench report`.", style="dim"))
    for note in table.notes:
        console.print(Text(printable(note), style="dim"))


def _heading(column: Column) -> str:
    """Put one word of the column's group above its title, which leaves room for the numbers."""
    group = "fit:" if column.group == PHASES else column.group.partition(" ")[0]
    return f"{group}\n{printable(column.title)}" if group else printable(column.title)


def _column_batches(table: ReportTable, width: int, label_width: int) -> list[list[int]]:
    """Split the indices of the columns after the first into batches that fit beside it, so that no number is cut."""
    widths = [
        _PADDING + max(cell_len(text) for text in [*_heading(column).split("\n"), *(row[i] for row in table.rows)])
        for i, column in enumerate(table.columns)
    ]
    labels = max(widths[0], *(cell_len(section.title) for section in table.sections))
    room = width - min(labels, label_width)
    batches: list[list[int]] = [[]]
    for index in range(1, len(widths)):
        if batches[-1] and sum(widths[i] for i in [*batches[-1], index]) > room:
            batches.append([])
        batches[-1].append(index)
    return batches


def _rich_table(table: ReportTable, indices: list[int], label_width: int) -> Table:
    rich_table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    rich_table.add_column(Text(table.columns[0].title), overflow="fold", max_width=label_width)
    for index in indices:
        rich_table.add_column(Text(_heading(table.columns[index])), justify="right", no_wrap=True)
    for section in table.sections:
        rich_table.add_row(Text(printable(section.title), style="bold cyan"))
        for row in section.rows:
            rich_table.add_row(Text(f"  {printable(row[0])}"), *(Text(row[index]) for index in indices))
    return rich_table
