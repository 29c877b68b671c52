"""The tables that a run prints when it ends."""

import sys
from dataclasses import replace

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from analysis.errors import ResultsError
from analysis.loading.identity import is_built_in
from analysis.reference import with_reference
from analysis.results import Results
from analysis.statistics.accuracy import parameter_error
from analysis.statistics.caveats import caveats
from analysis.statistics.comparison import better_equal, check_ties, share_solved
from analysis.statistics.contribution import refinement
from analysis.statistics.costs import wall_clock
from analysis.statistics.coverage import (
    baseline_advice,
    baseline_among,
    check_comparable,
    coverage,
    finished,
    judged_by_error,
)
from analysis.statistics.ranking import leaderboard
from analysis.tables.accuracy import parameter_error_table
from analysis.tables.layouts import better_equal_table, refinement_table, solved_table, wall_clock_table
from analysis.tables.standings import rank_table
from analysis.tables.table import Column, Section, Table, printable

_MOST_ROWS = 60
_MOST_SIZES = 4
_PADDING = 2


def print_summary(results: Results, console: Console, baseline: str = "bfgs", ties: str = "tolerance") -> bool:
    """Print better/equal with share solved, the refinement contribution, and the wall clock by phase.

    Results without the baseline are also ranked among the shipped ones, if those cover them. Returns whether so.
    """
    check_ties(ties)
    if finished(results).empty:
        console.print("No cell has finished, so there are no tables.")
        return False
    try:
        check_comparable(results)
    except ResultsError as error:
        console.print(Text(printable(f"No tables: {error}"), style="yellow"))
        return False
    solved, baseline = share_solved(results), baseline_among(results, baseline)
    if baseline_advice(results, baseline):
        first = solved_table(solved, _MOST_SIZES, "reference")
    else:
        first = better_equal_table(better_equal(results, baseline, ties), solved, baseline, ties, "reference")
    contributions = refinement_table(refinement(results), _MOST_SIZES)
    by_error = []
    if problems := judged_by_error(results):
        errors = parameter_error(results)
        by_error.append(parameter_error_table(errors[errors["problem"].isin(problems)]))
    for table in (first, *by_error, contributions, wall_clock_table(wall_clock(results))):
        _print(table, console)
    notes, own = caveats(results, baseline), set(coverage(results)["method"])
    joined = None if baseline in own else _among_shipped(results)
    if joined:
        _print(rank_table(leaderboard(joined, baseline, ties), own), console, most_rows=sys.maxsize)
        advice = baseline_advice(results, baseline)
        notes = list(dict.fromkeys([*joined.notes, *(note for note in notes if note != advice)]))
    for note in notes:
        console.print()
        console.print(Text(printable(note), style="yellow"))
    return joined is not None


def _among_shipped(results: Results) -> Results | None:
    problems = finished(results).drop_duplicates("problem").to_dict("records")
    try:
        return with_reference(results) if any(is_built_in(row, "problem") for row in problems) else None
    except ResultsError:
        return None


def _print(table: Table, console: Console, most_rows: int = _MOST_ROWS) -> None:
    console.print()
    console.print(Text(printable(table.title), style="bold"))
    sections, room = [], most_rows
    for section in table.sections:
        if room > 0:
            sections.append(Section(section.title, section.rows[:room]))
        room -= len(section.rows)
    if sections:
        label_width = console.width // 2
        for columns in _column_sets(replace(table, sections=sections), console.width, label_width):
            console.print(_grid(table.columns, sections, columns, label_width))
    more = [f"{-room:,} more rows are in the tables of `jpobench report`."] if room < 0 else []
    for note in more + table.notes:
        console.print(Text(printable(note), style="dim"))


def _heading(column: Column) -> str:
    """The first word of a group is enough, and leaves room for the numbers."""
    group = "fit:" if column.group == "Of the fit" else column.group.partition(" ")[0]
    return f"{group}\n{printable(column.title)}" if group else printable(column.title)


def _column_sets(table: Table, width: int, label_width: int) -> list[list[int]]:
    """Columns that do not fit go to a further table under the same labels, so that no number is cut."""
    rows = [row for section in table.sections for row in section.rows]
    widths = [
        _PADDING + max(cell_len(text) for text in [*_heading(column).split("\n"), *(row[i] for row in rows)])
        for i, column in enumerate(table.columns)
    ]
    labels = max(widths[0], *(cell_len(section.title) for section in table.sections))
    room = width - min(labels, label_width)
    sets = [[0]]
    for index in range(1, len(widths)):
        if len(sets[-1]) > 1 and sum(widths[i] for i in [*sets[-1][1:], index]) > room:
            sets.append([0])
        sets[-1].append(index)
    return sets


def _grid(columns: list[Column], sections: list[Section], shown: list[int], label_width: int) -> RichTable:
    grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    grid.add_column(Text(columns[0].title), overflow="fold", max_width=label_width)
    for index in shown[1:]:
        grid.add_column(Text(_heading(columns[index])), justify="right", no_wrap=True)
    for section in sections:
        grid.add_row(Text(printable(section.title), style="bold cyan"))
        for row in section.rows:
            grid.add_row(Text(f"  {printable(row[0])}"), *(Text(row[index]) for index in shown[1:]))
    return grid
