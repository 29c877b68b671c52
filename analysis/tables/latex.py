"""A table as LaTeX."""

import math
import re
import unicodedata
from dataclasses import replace
from functools import lru_cache

from analysis.tables.table import ReportTable, Section
from analysis.text import printable

_LINES_PER_PAGE = 42
_WRAP_WIDTH = 36
_ESCAPES = {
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


def to_latex(table: ReportTable) -> str:
    """Return a `tabular` that needs only booktabs. A table too long for a page becomes several."""
    comments = [f"% {latex_text(text)}" for text in (table.title, *table.notes)]
    blocks = ["\n".join(_tabular(replace(table, sections=page))) for page in _pages(table.sections)]
    return "\n".join([*comments, r"% Needs \usepackage{booktabs}.", "\n\\par\\bigskip\n".join(blocks), ""])


def _pages(sections: list[Section]) -> list[list[Section]]:
    """Distribute the rows over pages. A section is split only if it does not fit on one page."""
    pages: list[list[Section]] = [[]]
    used = 0
    for section in sections:
        heights = [math.ceil(max(1, *map(len, row)) / _WRAP_WIDTH) for row in section.rows]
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


def _tabular(table: ReportTable) -> list[str]:
    def line(cells: list[str]) -> str:
        return " & ".join(map(latex_text, cells)) + r" \\"

    longest = [max((len(row[i]) for row in table.rows), default=0) for i in range(len(table.columns))]
    alignment = "".join(
        "r" if column.numeric else "l" if length <= _WRAP_WIDTH else r"p{0.36\linewidth}"
        for column, length in zip(table.columns, longest, strict=True)
    )
    lines = [rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}", r"\toprule"]
    if table.groups:
        heads, rules, first = [], [], 1
        for group, width in table.groups:
            heads.append(rf"\multicolumn{{{width}}}{{c}}{{{latex_text(group)}}}")
            if group:
                rules.append(rf"\cmidrule(lr){{{first}-{first + width - 1}}}")
            first += width
        lines += [" & ".join(heads) + r" \\", " ".join(rules)]
    lines.append(line([column.title for column in table.columns]))
    for section in table.sections:
        title = rf"\textit{{{latex_text(section.title)}}}"
        lines += [r"\midrule", rf"\multicolumn{{{len(table.columns)}}}{{@{{}}l}}{{{title}}} \\"]
        lines += [line(row) for row in section.rows]
    return [*lines, r"\bottomrule", r"\end{tabular}"]


@lru_cache(maxsize=4096)
def latex_text(text: str) -> str:
    """Escape text as ASCII for pdflatex. A character that it has no glyph for is shown as its code point."""
    parts = [_latex_character(char) for char in printable(text)]
    return "".join(f"{part}{{}}" if text[i : i + 2] == "--" else part for i, part in enumerate(parts))


def _latex_character(char: str) -> str:
    if char in _ESCAPES or char.isascii():
        return _ESCAPES.get(char, char)
    letter, *marks = list(unicodedata.normalize("NFD", char))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    if greek := _GREEK.fullmatch(unicodedata.name(char, "")):
        return f"$\\{greek[1].lower().replace('lamda', 'lambda')}$"
    return f"(U+{ord(char):04X})"
