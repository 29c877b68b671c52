"""A table as CSV and as Markdown. Labels are the user's text, and are escaped so that they stay text."""

import re

import pandas as pd

from analysis.tables.table import ReportTable
from analysis.text import printable


def to_csv(table: ReportTable) -> str:
    data = table.data.rename(columns=csv_text)
    for column in data:
        if not pd.api.types.is_numeric_dtype(data[column]):
            data[column] = data[column].map(lambda cell: csv_text(cell) if isinstance(cell, str) else cell)
    return data.to_csv(index=False, lineterminator="\n", float_format="%.12g")


def csv_text(text: str) -> str:
    """Put an apostrophe before text that starts like a formula, which a spreadsheet would evaluate even in quotes."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def to_markdown(table: ReportTable) -> str:
    def line(cells: list[str]) -> str:
        return f"| {' | '.join(cells)} |"

    titles = [f"{column.group}: {column.title}" if column.group else column.title for column in table.columns]
    lines = [f"**{_markdown_text(table.title)}**", "", line([_markdown_text(title) for title in titles])]
    lines.append(line(["--:" if column.numeric else ":--" for column in table.columns]))
    label_column = next(index for index, column in enumerate(table.columns) if not column.numeric)
    for section in table.sections:
        heading = f"**{_markdown_text(section.title).strip()}**"
        lines.append(line([heading if index == label_column else "" for index in range(len(titles))]))
        lines += [line([_markdown_text(cell) for cell in row]) for row in section.rows]
    return "\n".join([*lines, "", *map(_markdown_text, table.notes), ""])


def _markdown_text(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|~$#])", r"\\\1", printable(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
