"""An Excel workbook's sheet, read as the rows of a text file are."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import openpyxl

from harness.commands.observations import limits
from harness.commands.observations.layout import TextRow, filled_rows, table_of
from harness.commands.observations.table import DataTable, ascii_signs, is_number
from harness.errors import InputError


def read_workbook(path: Path, archive: zipfile.ZipFile) -> DataTable:
    """Read the one visible sheet that holds a table of numbers."""
    parts = [member for member in archive.infolist() if "/media/" not in member.filename]
    limits.check_text(path, sum(member.file_size for member in parts))
    calculates = any(re.search(rb"<(\w+:)?f[ >]", archive.read(part)) for part in parts if "sheets/" in part.filename)
    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):  # about styles that openpyxl lacks

        def book(data_only: bool) -> Any:
            file = stack.enter_context(path.open("rb"))  # given a path, openpyxl would go by its suffix
            return stack.enter_context(closing(openpyxl.load_workbook(file, read_only=True, data_only=data_only)))

        values, formulas = book(True), book(False) if calculates else None
        sheets = {}
        for sheet in values.worksheets:
            if sheet.sheet_state == "visible":
                source = f'{path}, sheet "{sheet.title}"'
                sheets[sheet.title] = filled_rows(_rows(sheet, formulas and formulas[sheet.title], source), source)

    numbers = {title: sum(is_number(cell) for row in rows for cell in row.cells) for title, rows in sheets.items()}
    if not any(numbers.values()):
        raise InputError(f"{path}: no visible sheet has a row of numbers")
    titles = [title for title, count in numbers.items() if count >= min(2, max(numbers.values()))]
    if len(titles) > 1:
        listed = ", ".join(f'"{title}"' for title in titles)
        raise InputError(f"{path}: the sheets {listed} all hold numbers; hide or delete all but the one to fit")
    rows = sheets[titles[0]]
    width = max(len(row.cells) for row in rows)
    limits.check_text(path, 8 * width * len(rows))
    margin = min(next(k for k, cell in enumerate(row.cells) if cell) for row in rows)
    padded = [TextRow(row.line, (row.cells + [""] * (width - len(row.cells)))[margin:]) for row in rows]
    return table_of(padded, f'{path}, sheet "{titles[0]}"')


def _rows(sheet: Any, formulas: Any, source: str) -> Iterator[TextRow]:
    sheet.reset_dimensions()  # the size that a sheet declares may be wrong either way
    if formulas:
        formulas.reset_dimensions()
    written, size = formulas.iter_rows() if formulas else None, 0
    for line, cells in enumerate(sheet.iter_rows(), 1):
        size += 8 * max(len(cells), 1)
        limits.check_text(source, size)
        for cell, formula in zip(cells, next(written) if written else (), strict=False):
            if formula.data_type == "f" and cell.value is None and cell.data_type != "str":
                raise InputError(
                    f"{source}, cell {formula.coordinate}: the formula has no saved value; "
                    "open the workbook in a spreadsheet program and save it again"
                )
        texts = [_text(cell.value) for cell in cells]
        while texts and not texts[-1]:
            texts.pop()
        yield TextRow(line, texts)


def _text(value: object) -> str:
    return "" if value is None else ascii_signs(str(value)).strip()
