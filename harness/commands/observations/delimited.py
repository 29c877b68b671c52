"""Delimited text as people save it. What is ambiguous is refused, not guessed."""

import csv
import io
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from harness.commands.observations.table import MISSING, Table, is_number
from harness.errors import InputError

_DELIMITERS = ("\t", ";", "|", ",", " ")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def parse_delimited(text: str, source: str) -> Table:
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a")
    declared = re.match(r'"?sep=([\t;|, ])"?(?=\n)', text)  # Excel's own hint
    text = text[declared.end() :] if declared else text
    delimiter = declared[1] if declared else _delimiter(text)
    header, body = _header_and_body(_rows(text, delimiter, source), source)

    widths = Counter(len(row.cells) for row in body)
    width = max(widths, key=lambda count: (widths[count], count == len(header), count))
    filled = [k for k in range(width) if any(k < len(row.cells) and row.cells[k] for row in body)]
    for number, row in enumerate(body, 1):
        if len(row.cells) <= max(filled, default=width) or any(row.cells[width:]):
            raise InputError(
                f"{source}, row {number} (line {row.line}): {len(row.cells)} values, where other rows have {width}"
            )
    if len(header) == filled[-1] and all(header):
        header = ["", *header]  # R gives its index no name
    named = [k for k, name in enumerate(header) if name]
    kept = range(min(filled + named), max(filled + named) + 1)
    return Table(
        source,
        names=[header[k] if k < len(header) else "" for k in kept],
        columns=[np.array([row.cells[k] if k < len(row.cells) else "" for row in body], dtype=object) for k in kept],
        lines=[row.line for row in body],
        decimal=_decimal(body, delimiter, source),
    )


def _delimiter(text: str) -> str:
    """The one that makes most numbers of the last lines. A comma counts half, since it may be decimal."""
    tail = [line for line in text[-(2**20) :].split("\n") if line.strip(" \t;,|")][-12:]

    def merit(delimiter: str) -> int:
        rows = (re.split(re.escape(delimiter), line.strip(" ")) for line in tail)
        numbers = sum(is_number(cell.strip(' \t"')) for row in rows if len(row) > 1 for cell in row)
        if delimiter == "," and any('","' in line for line in tail):
            return 4 * numbers
        return numbers if delimiter == "," or (delimiter == " " and re.search("[,;] ", tail[-1])) else 2 * numbers

    best = max(_DELIMITERS, key=merit) if tail else ","
    return best if tail and merit(best) else ","


def _rows(text: str, delimiter: str, source: str) -> list[_Row]:
    if delimiter == " ":
        text = "\n".join(line.strip(" ") for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [_Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{source}, line {reader.line_num}: {error}; is a quotation mark left open?") from None
    return [row for row in rows if any(row.cells)]


def _is_comment(row: _Row) -> bool:
    """Not "#N/A" or "#DIV/0!", and not a label such as "#3" or "#a4" before numbers."""
    labels_numbers = any(row.cells[1:]) and all(map(is_number, filter(None, row.cells[1:])))
    return re.match(r"#(\s|$|#)" if labels_numbers else r"#(\s|$|#|[a-z])", row.cells[0]) is not None


def _header_and_body(rows: list[_Row], source: str) -> tuple[list[str], list[_Row]]:
    counts = [0 if _is_comment(row) else sum(map(is_number, row.cells)) for row in rows]
    frequency = Counter(filter(None, counts))
    if not frequency:
        raise InputError(f"{source}: no row of numbers was found")
    usual = max(frequency, key=lambda count: (frequency[count], count))

    def is_data(row: _Row, numbers: int) -> bool:
        """A flawed row is still data: it must be reported, not passed over as a title."""
        gaps = sum(bool(cell) and cell.casefold() in MISSING for cell in row.cells)
        words = sum(map(bool, row.cells)) - numbers - gaps
        padded_number = words == 0 and 2 * len(row.cells) >= usual
        return not _is_comment(row) and (padded_number or 2 * (numbers + gaps) >= usual)

    first = next(position for position, pair in enumerate(zip(rows, counts, strict=True)) if is_data(*pair))
    header: list[str] = []
    for position in reversed(range(first)):
        names, width = list(rows[position].cells), len(rows[first].cells)
        names[:1] = [] if names[0] == "#" and len(names) > width else [names[0].lstrip("# ")]
        if sum(map(bool, names)) >= max(usual - 1, min(usual, 2)):
            is_flawed_data = all(re.match(r"[+-]?\.?\d", name) for name in names if name)  # as in "2 m,0.1 m"
            header, first = ([], position) if is_flawed_data else (names, position + 1)
            break
    if not header and len(rows) > first + 1 and _counts_columns(rows[first], source):
        header, first = rows[first].cells, first + 1
    return header, [row for row in rows[first:] if not _is_comment(row)]


def _counts_columns(row: _Row, source: str) -> bool:
    """Whether this is a header such as 0,1,2,..., which pandas writes for an array."""
    cells = [cell for cell in row.cells if cell]
    corner = not is_number(row.cells[0])
    cells = cells[1:] if corner and row.cells[0] else cells
    if not any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1)):
        _refuse_axis(cells, row.line, source)
        return False
    if len(cells) > 4 or not row.cells[0]:
        return True
    if len(cells) > 1:
        raise InputError(
            f"{source}, line {row.line}: {', '.join(cells)} may be the columns' names or the first example; "
            "put a header of words above the examples"
        )
    return False


def _refuse_axis(cells: list[str], line: int, source: str) -> None:
    """Evenly rising numbers in the first row are likelier the times of the samples than an example."""
    if len(cells) > 4 and all(map(is_number, cells)):
        steps = np.diff([float(cell.replace(",", ".")) for cell in cells])
        if steps[0] != 0 and np.allclose(steps, steps[0], rtol=0.02, atol=0):
            raise InputError(
                f"{source}, line {line}: {', '.join(cells[:3])}, ... may be the columns' names or the first "
                "example; delete the row, or put a header of words above the examples"
            )


def _decimal(body: list[_Row], delimiter: str, source: str) -> str:
    marked = [
        (row.line, cell) for row in body for cell in row.cells if ("." in cell or "," in cell) and is_number(cell)
    ]
    decimal = "," if 2 * sum("," in cell for _, cell in marked) > len(marked) else "."
    # 1,234 may be more than a thousand, and so may 1.234 where semicolons hint at a decimal comma.
    if marked and (decimal == "," or delimiter == ";") and all(_GROUPED.fullmatch(cell) for _, cell in marked):
        raise InputError(
            f'{source}, line {marked[0][0]}: "{marked[0][1]}" may have a decimal mark or a thousands separator, '
            "and no other value tells; save the file with commas between columns and with decimal points"
        )
    return decimal
