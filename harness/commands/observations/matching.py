"""Finding a problem's target and context among a table's columns."""

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from harness.commands.observations.names import axis_in, order_by_axis, unit_in, without_unit, words_in
from harness.commands.observations.table import MISSING, DataTable, is_number
from harness.errors import InputError

TARGET = "target"
_INDEX_NAMES = re.compile(r"index|idx|id|example|sample|row|name|label|no\.?|nr\.?|#|unnamed: 0", re.IGNORECASE)
_NUMBER_WITH_FLAW = re.compile(
    r"[^\w\s]?\s?[+-]?[.,]?\d[\d.,' ]*(e[+-]?\d+)?\s?[^\d\s]{0,4}|#[A-Z/0]+[!?]|[+-]?inf", re.IGNORECASE
)
_SUMMARIES = ("total", "totals", "sum", "mean", "average")

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Observations:
    arrays: dict[str, np.ndarray]
    labels: list[str] | None
    """The index column, unless it merely counts the rows."""
    indexed: bool = False


class WrongWidth(InputError):
    """The table has another number of values for the array `name` than that needs."""

    def __init__(self, message: str, name: str, width: int) -> None:
        super().__init__(message)
        self.name, self.width = name, width


def match(table: DataTable, shapes: Mapping[str, Shape], rest: str, allow_gaps: bool = False) -> Observations:
    """Gather an array for each of `shapes` from the columns named after it. `rest` may take all unnamed ones.

    With `allow_gaps`, a missing value becomes NaN.
    """
    table = _one_example_as_a_row(table, shapes)
    claimed: dict[str, list[int]] = {}
    free = list(range(len(table.columns)))
    for name in sorted(shapes, key=len, reverse=True):
        claimed[name] = _named_after(table, name, free)
        free = [column for column in free if column not in claimed[name]]
    for name, shape in shapes.items():
        if name != rest and not claimed[name]:
            size = math.prod(shape)
            columns = f'a column "{name}"' if size == 1 else f'columns "{name}_0" to "{name}_{size - 1}"'
            advice = f'add {columns} or an NPZ array "{name}", or pass --context {name}=FILE'
            raise WrongWidth(f'{table.source}: the context "{name}" is missing; {advice}', name, 0)

    texts = [column for column in free if _is_text(table, column, allow_gaps)]
    others = [column for column in free if column == 0 or column not in texts]
    spare = bool(claimed[rest]) or _width(table, others) == math.prod(shapes[rest]) + 1
    indices = [column for column in free if _is_index(table, column, spare)]
    index = next(
        (k for k in indices if _INDEX_NAMES.fullmatch(without_unit(table.names[k]))), indices[0] if indices else None
    )
    values = [column for column in free if column != index]
    if not claimed[rest]:
        remarks = [column for column in texts if column != index]
        # Where text stands in place of a value, it must be reported as such.
        if remarks and _width(table, values) - len(remarks) >= math.prod(shapes[rest]):
            values = [column for column in values if column not in remarks]
            left_out = ", ".join(map(table.heading, remarks))
            warnings.warn(f"{table.source}: taken for remarks and left out: {left_out}", stacklevel=2)
        claimed[rest] = _in_order(table, values, rest)
    arrays = {name: _gathered(table, claimed[name], name, shape, allow_gaps) for name, shape in shapes.items()}
    for column in texts if index is None else [index, *texts]:
        if len(table) > 1 and (last := str(table.columns[column][-1])).strip(" :").casefold() in _SUMMARIES:
            raise InputError(f'{table.place(len(table) - 1)}: "{last}" sums up the others; remove the row')
    if index is None:
        return Observations(arrays, None)
    labels = [str(label) for label in table.columns[index]]
    return Observations(arrays, None if _counts_rows(table, index) else labels, indexed=True)


def _is_text(table: DataTable, column: int, allow_gaps: bool) -> bool:
    """Tell whether a column is mostly words or empty. Numbers with units, and columns named x or y, are not text."""
    cells = table.columns[column]
    if cells.ndim > 1 or cells.dtype.kind in "fiubc" or axis_in(table.names[column]):
        return False
    texts = [str(cell).strip() for cell in cells]
    if allow_gaps:
        texts = [text for text in texts if text.casefold() not in MISSING] or texts
    values = sum(is_number(text) or _NUMBER_WITH_FLAW.fullmatch(text) is not None for text in texts)
    return 2 * values < len(texts)


def _in_order(table: DataTable, columns: list[int], name: str) -> list[int]:
    """Sort columns named after axes. Refuse numbered ones that are out of order, since that may be meant or not."""
    if order := order_by_axis([table.names[column] for column in columns]):
        return [columns[place] for place in order]
    names = [without_unit(table.names[column]).casefold() for column in columns]
    parts = [found for text in names if (found := re.fullmatch(r"(\D*?)(-?\d+)\D?", text))]
    numbers = [int(found[2]) for found in parts]
    rising = sorted(numbers) == numbers or sorted(numbers, key=abs) == numbers
    numbered = len(parts) == len(names) and len({found[1] for found in parts}) == 1
    if len(names) > 1 and not (table.ordered or numbered):
        raise InputError(
            f'{table.source}: the arrays {", ".join(names[:4])} have no order; name the one to fit "{name}"'
        )
    if numbered and not rising:
        raise InputError(
            f"{table.source}: the numbers of the columns {', '.join(names[:3])}, ... do not rise, so their order "
            f'is in doubt; sort them, or name them "{name}_0", "{name}_1" and so on'
        )
    return columns


def _one_example_as_a_row(table: DataTable, shapes: Mapping[str, Shape]) -> DataTable:
    """Add the axis of examples where np.save of a single example has left it out."""
    if table.lines is None and sorted(shapes.values()) == sorted(column.shape for column in table.columns):
        return replace(table, columns=[column[None] for column in table.columns])
    return table


def _named_after(table: DataTable, name: str, among: list[int]) -> list[int]:
    """Return columns such as ball, ball_0, Ball[1], ball2 or ball_x, sorted by their numbers or axes."""
    pattern = re.compile(rf"{re.escape(name)}s?(?:[\s_.\[(:]*(\d+|(?<![a-z])[xyz])[\])]?)?", re.IGNORECASE)
    suffixes = {
        k: (found[1] or "").lower() for k in among if (found := pattern.fullmatch(without_unit(table.names[k])))
    }
    if not suffixes:  # such as x_ball or ball_x_mm
        suffixes = {
            k: axis for k in among if (axis := axis_in(table.names[k])) and name.lower() in words_in(table.names[k])
        }
    order = {k: (int(suffix) if suffix.isdigit() else -1, suffix.lstrip("0")) for k, suffix in suffixes.items()}
    if len(set(order.values())) < len(order):
        raise InputError(f'{table.source}: two columns of "{name}" have the same name')
    return sorted(order, key=order.__getitem__)


def _width(table: DataTable, columns: list[int]) -> int:
    return sum(table.columns[column][0].size if table.columns[column].ndim > 1 else 1 for column in columns)


def _counts_rows(table: DataTable, column: int) -> bool:
    cells = [re.sub(r"[.,]0+$", "", str(cell)) for cell in table.columns[column]]
    return any(cells == [str(row + first) for row in range(len(cells))] for first in (0, 1))


def _is_index(table: DataTable, column: int, spare: bool) -> bool:
    """Tell whether a column labels the rows. Unless its name says so, the table must have a column to `spare`."""
    if table.columns[column].ndim > 1:
        return False
    if _INDEX_NAMES.fullmatch(without_unit(table.names[column])):
        return True
    if column > 0:
        return False
    nameless = not table.names[0] and any(table.names)
    words = not any(is_number(str(cell)) or str(cell) in ("", "nan") for cell in table.columns[0])
    return nameless or (spare and (words or _counts_rows(table, 0)))


def _gathered(table: DataTable, columns: list[int], name: str, shape: Shape, allow_gaps: bool) -> np.ndarray:
    size, width = math.prod(shape), _width(table, columns)
    if width != size:
        advice = "one row is one example, so transpose the data" if len(table) == size else ""
        if width > size and not advice:
            advice = f'remove the others, name an index column "id", or name the right ones "{name}_0" and so on'
        message = f'{table.place(0)}: {width} values for "{name}", which needs {size}'
        raise WrongWidth(f"{message}; {advice}" if advice else message, name, width)
    if len(units := sorted({unit_in(table.names[column]) for column in columns} - {""})) > 1:
        warnings.warn(f'{table.source}: "{name}" mixes the units {", ".join(units)}; none is converted', stacklevel=2)
    given = table.columns[columns[0]].shape[1:]
    if len(given) > 1 and [k for k in given if k > 1] != [k for k in shape if k > 1]:
        raise InputError(f'{table.source}: each example\'s "{name}" must have shape {shape}, not {given}')
    return np.hstack([table.numbers(column, allow_gaps) for column in columns]).reshape(len(table), *shape)
