"""Finding the header and the examples among the rows of a text file or a sheet."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from harness.commands.observations.limits import check_examples
from harness.commands.observations.names import is_unit, order_by_axis
from harness.commands.observations.table import MISSING, DataTable, is_number
from harness.errors import InputError

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class TextRow(NamedTuple):
    line: int
    cells: list[str]


def filled_rows(rows: Iterable[TextRow], source: str) -> list[TextRow]:
    kept, examples = [], 0
    for row in rows:
        if any(row.cells) and not row.cells[0].startswith("```"):
            kept.append(row)
            examples += not row.cells[0].startswith("# ")
            check_examples(source, examples, so_far=True)
    return kept


def table_of(rows: list[TextRow], source: str, delimiter: str = "") -> DataTable:
    header, body = _header_and_body(rows, source)
    # Remarks may follow the numbers in some rows and not in others.
    widths = Counter(len(row.cells) for row in body)
    width = max(widths, key=lambda count: (widths[count], count == len(header), count))
    last = next((k for k in reversed(range(width)) if _holds_numbers(body, k)), width - 1)
    for number, row in enumerate(body, 1):
        if len(row.cells) <= last or any(map(is_number, row.cells[width:])):
            raise InputError(
                f"{source}, row {number} (line {row.line}): {len(row.cells)} values, where other rows have {width}; "
                "mend the row, or begin it with # if it is a remark"
            )
    filled = [k for k in range(max(widths)) if any(k < len(row.cells) and row.cells[k] for row in body)]
    counted = all(row.cells[0] == str(number) for number, row in enumerate(body, 1))
    if len(header) == filled[-1] and all(header) and (last == filled[-1] or counted):
        header = ["", *header]  # R gives its index no name
    named = [k for k, name in enumerate(header) if name]
    kept = range(min(filled + named), max(filled + named) + 1)
    if len(kept) * len(body) > 8 * sum(len(row.cells) for row in rows):
        raise InputError(f"{source}: a few rows are far longer than the others, which have {width} values")
    return DataTable(
        source,
        names=[header[k] if k < len(header) else "" for k in kept],
        columns=[np.array([row.cells[k] if k < len(row.cells) else "" for row in body], dtype=object) for k in kept],
        lines=[row.line for row in body],
        decimal=_decimal(body, delimiter, source),
    )


def _holds_numbers(body: list[TextRow], column: int) -> bool:
    return 2 * sum(column < len(row.cells) and is_number(row.cells[column]) for row in body) >= len(body)


def _is_comment(row: TextRow) -> bool:
    """Tell whether a row is a comment. "#N/A" is none, and neither is a label such as "#a4" before numbers."""
    labels_numbers = any(row.cells[1:]) and all(map(is_number, filter(None, row.cells[1:])))
    return re.match(r"#(\s|$|#)" if labels_numbers else r"#(\s|$|#|[a-z])", row.cells[0]) is not None


def _is_units(cells: list[str]) -> bool:
    return all(is_unit(cell) or cell in ("", "-") for cell in cells)


def _names(row: TextRow, width: int) -> list[str]:
    """Return the cells of a header, which may be written as a comment."""
    first, *others = row.cells
    return others if first == "#" and len(row.cells) > width else [first.lstrip("# "), *others]


def _header_and_body(rows: list[TextRow], source: str) -> tuple[list[str], list[TextRow]]:
    counts = [0 if _is_comment(row) else sum(map(is_number, row.cells)) for row in rows]
    frequency = Counter(filter(None, counts))
    if not frequency:
        raise InputError(f"{source}: no row of numbers was found")
    usual = max(frequency, key=lambda count: (frequency[count], count))

    def is_data(row: TextRow, numbers: int) -> bool:
        """A flawed row is still data: it must be reported, not passed over as a title."""
        gaps = sum(bool(cell) and cell.casefold() in MISSING for cell in row.cells)
        words = sum(map(bool, row.cells)) - numbers - gaps
        padded_number = words == 0 and 2 * len(row.cells) >= usual
        return not _is_comment(row) and not _is_units(row.cells) and (padded_number or 2 * (numbers + gaps) >= usual)

    first = next(position for position, pair in enumerate(zip(rows, counts, strict=True)) if is_data(*pair))
    above = [_names(row, len(rows[first].cells)) for row in rows[:first]]
    wide = [k for k, names in enumerate(above) if sum(map(bool, names)) >= max(usual - 1, min(usual, 2))]
    header: list[str] = []
    if (
        wide
        and all(re.match(r"[+-]?\.?\d", name) for name in above[wide[-1]] if name)
        and not _is_units(above[wide[-1]])
    ):
        first = wide[-1]  # flawed data, as in "2 m,0.1 m"
    elif wide:
        # Below the names may come units and descriptions; above them, a title.
        near = [k for k in wide if k >= wide[-1] - 2]
        place = max(near, key=lambda k: (order_by_axis(above[k]) is not None, not _is_units(above[k]), k))
        units = next((names for names in above[place + 1 :] if _is_units(names)), [])
        header = [
            f"{name} [{unit.strip('[]()')}]" if name and is_unit(unit) else name
            for name, unit in zip(above[place], units + [""] * len(above[place]), strict=False)
        ]
        first = next((k for k in range(wide[-1] + 1, first) if not _is_units(above[k])), first)
    for row in rows[:first]:
        if set(row.cells) <= {"", "-"}:
            warnings.warn(
                f"{source}, line {row.line}: the dashes are taken for units, not for an example", stacklevel=2
            )
    if not header and len(rows) > first + 1 and _counts_columns(rows[first], source):
        header, first = rows[first].cells, first + 1
    return header, [row for row in rows[first:] if not _is_comment(row)]


def _counts_columns(row: TextRow, source: str) -> bool:
    """Tell whether this is a header such as 0,1,2,..., which pandas writes for an array."""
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
    """Refuse a first row of evenly spaced numbers, which may be the times of the samples and not an example."""
    if len(cells) > 4 and all(map(is_number, cells)):
        steps = np.diff([float(cell.replace(",", ".")) for cell in cells])
        if steps[0] != 0 and np.allclose(steps, steps[0], rtol=0.02, atol=0):
            raise InputError(
                f"{source}, line {line}: {', '.join(cells[:3])}, ... may be the columns' names or the first "
                "example; delete the row, or put a header of words above the examples"
            )


def _decimal(body: list[TextRow], delimiter: str, source: str) -> str:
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
