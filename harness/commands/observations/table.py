"""A file's columns, and their conversion to numbers with a message for each kind of flaw."""

import re
from dataclasses import dataclass

import numpy as np

from harness.errors import InputError

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "-", "?"})
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)


def is_number(text: str) -> bool:
    """Tell whether the text is a number, with either decimal mark."""
    return _NUMBER.fullmatch(text) is not None


def ascii_signs(text: str) -> str:
    return text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")


@dataclass(frozen=True)
class DataTable:
    source: str
    names: list[str]
    """The name of each column, which is empty if it has none."""
    columns: list[np.ndarray]
    """Each holds numbers or text, with a row per example. A column of a binary file may have more axes."""
    lines: list[int] | None = None
    """The line number of each row, if the file is text."""
    decimal: str = "."
    ordered: bool = True
    """Whether the columns are in the order in which they were saved."""

    def __len__(self) -> int:
        return len(self.columns[0])

    def place(self, row: int) -> str:
        return f"{self.source}, row {row + 1}" + ("" if self.lines is None else f" (line {self.lines[row]})")

    def heading(self, column: int) -> str:
        return f'column "{self.names[column]}"' if self.names[column] else f"column {column + 1}"

    def numbers(self, column: int, allow_gaps: bool = False) -> np.ndarray:
        """Return a column as an array (examples, values). Raises InputError unless each is finite or an allowed gap."""
        cells = self.columns[column].reshape(len(self), -1)
        if cells.dtype.kind in "fiub":
            values = cells.astype(np.float64)
        else:
            values = np.array([self._value(str(cell)) for cell in cells.flat]).reshape(cells.shape)
        flawed = ~np.isfinite(values)
        if allow_gaps and cells.dtype.kind == "f":
            flawed = np.isinf(values)
        elif allow_gaps:
            flawed[flawed] = [str(cell).strip().casefold() not in MISSING for cell in cells[flawed]]
        if flawed.any():
            row, entry = np.argwhere(flawed)[0]
            which = self.heading(column)
            if cells.shape[1] > 1:
                which = f"value {entry + 1}" + (f' of "{self.names[column]}"' if self.names[column] else "")
            raise InputError(f"{self.place(row)}, {which}: {self._flaw(str(cells[row, entry]).strip())}")
        return values

    def _value(self, text: str) -> float:
        text = text.strip()
        if not is_number(text) or ("," if self.decimal == "." else ".") in text:
            return np.nan
        return float(text.replace(",", "."))

    def _flaw(self, text: str) -> str:
        if text.casefold() in MISSING:
            return "the value is missing; fill it in, remove the row, or leave it out with --nan-policy omit"
        if is_number(text) and np.isnan(self._value(text)):
            return f'"{text}" is ambiguous, because the decimal mark elsewhere is "{self.decimal}"'
        return f'"{text[:40]}" is not a finite number; write it plainly, with no unit or thousands separator'
