"""A table as CSV, Markdown and LaTeX. Labels are users' text, and stay text in each."""

import math
import re
import unicodedata
from functools import lru_cache

import pandas as pd

from analysis.tables.table import Section, Table, printable

_LINES_PER_PAGE = 42
_LONGEST_LINE = 36
"""Columns with longer text wrap."""


def to_csv(table: Table) -> str:
    data = table.data.rename(columns=csv_text)
    for column in data:
        if not pd.api.types.is_numeric_dtype(data[column]):
            data[column] = data[column].map(lambda cell: csv_text(cell) if isinstance(cell, str) else cell)
    return data.to_csv(index=False, lineterminator="\n", float_format="%.12g")


def csv_text(text: str) -> str:
    """A spreadsheet evaluates what starts like a formula, quoted or not, unless an apostrophe leads."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def to_markdown(table: Table) -> str:
    def line(cells: list[str]) -> str:
        return f"| {' | '.join(cells)} |"

    titles = [f"{column.group}: {column.title}" if column.group else column.title for column in table.columns]
    lines = [f"**{markdown_text(table.title)}**", "", line([markdown_text(title) for title in titles])]
    lines.append(line(["--:" if column.numeric else ":--" for column in table.columns]))
    labels = next(index for index, column in enumerate(table.columns) if not column.numeric)
    for section in table.sections:
        heading = f"**{markdown_text(section.title).strip()}**"
        lines.append(line([heading if index == labels else "" for index in range(len(titles))]))
        lines += [line([markdown_text(cell) for cell in row]) for row in section.rows]
    return "\n".join([*lines, "", *map(markdown_text, table.notes), ""])


def markdown_text(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|~$#])", r"\\\1", printable(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def to_latex(table: Table) -> str:
    """A `tabular` that needs only booktabs. One too long for a page becomes several, one under another."""
    comments = [f"% {latex_text(text)}" for text in (table.title, *table.notes)]
    blocks = ["\n".join(_tabular(table, page)) for page in _pages(table.sections)]
    return "\n".join([*comments, r"% Needs \usepackage{booktabs}.", "\n\\par\\bigskip\n".join(blocks), ""])


def _pages(sections: list[Section]) -> list[list[Section]]:
    """Sections stay whole where they fit on a page."""
    pages: list[list[Section]] = [[]]
    used = 0
    for section in sections:
        heights = [math.ceil(max(1, *map(len, row)) / _LONGEST_LINE) for row in section.rows]
        if used and used + 1 + sum(heights) > _LINES_PER_PAGE:
            pages.append([])
            used = 0
        pages[-1].append(Section(section.title, []))
        used += 1
        for row, height in zip(section.rows, heights, strict=True):
            if used + height > _LINES_PER_PAGE and pages[-1][-1].rows:
                pages.append([Section(section.title, [])])
                used = 1
            pages[-1][-1].rows.append(row)
            used += height
    return pages


def _tabular(table: Table, sections: list[Section]) -> list[str]:
    def line(cells: list[str]) -> str:
        return " & ".join(map(latex_text, cells)) + r" \\"

    rows = [row for section in sections for row in section.rows]
    longest = [max((len(row[i]) for row in rows), default=0) for i in range(len(table.columns))]
    alignment = "".join(
        "r" if column.numeric else "l" if length <= _LONGEST_LINE else r"p{0.36\linewidth}"
        for column, length in zip(table.columns, longest, strict=True)
    )
    lines = [rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}", r"\toprule"]
    if table.groups:
        heads, rules, first = [], [], 1
        for group, width in table.groups:
            heads.append(rf"\multicolumn{{{width}}}{{c}}{{{latex_text(group)}}}")
            rules += [rf"\cmidrule(lr){{{first}-{first + width - 1}}}"] if group else []
            first += width
        lines += [" & ".join(heads) + r" \\", " ".join(rules)]
    lines.append(line([column.title for column in table.columns]))
    for section in sections:
        title = rf"\textit{{{latex_text(section.title)}}}"
        lines += [r"\midrule", rf"\multicolumn{{{len(table.columns)}}}{{@{{}}l}}{{{title}}} \\"]
        lines += [line(row) for row in section.rows]
    return [*lines, r"\bottomrule", r"\end{tabular}"]


_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    # After a row's \\, a bracket or a star would be read as its argument.
    **{char: f"{{{char}}}" for char in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "±": r"$\pm$",
    "≈": r"$\approx$",
    "†": r"$\dagger$",
    "\N{EN DASH}": "--",
    "ß": r"\ss{}",
    "ø": r"\o{}",
}
_ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0308": '"', "\u0327": "c"}
_GREEK = re.compile(
    "GREEK SMALL LETTER (ALPHA|BETA|GAMMA|DELTA|EPSILON|ZETA|ETA|THETA|IOTA|KAPPA|LAMDA|MU|NU|XI|PI|RHO|"
    "SIGMA|TAU|UPSILON|PHI|CHI|PSI|OMEGA)"
)


@lru_cache(maxsize=4096)
def latex_text(text: str) -> str:
    """ASCII that pdflatex sets as this text. A character that it has no glyph for shows its code point."""
    parts = [_latex_character(char) for char in printable(text)]
    return "".join(f"{part}{{}}" if text[i : i + 2] == "--" else part for i, part in enumerate(parts))


def _latex_character(char: str) -> str:
    if char in _LATEX or char.isascii():
        return _LATEX.get(char, char)
    letter, *marks = list(unicodedata.normalize("NFD", char))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    if greek := _GREEK.fullmatch(unicodedata.name(char, "")):
        return f"$\\{greek[1].lower().replace('lamda', 'lambda')}$"
    return f"(U+{ord(char):04X})"
