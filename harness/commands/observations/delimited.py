"""Delimited text as people save it. What is ambiguous is refused, not guessed."""

import csv
import io
import re

from harness.commands.observations.layout import TextRow, filled_rows, table_of
from harness.commands.observations.table import DataTable, ascii_signs, is_number
from harness.errors import InputError

_DELIMITERS = ("\t", ";", "|", ",", " ")


def parse_delimited(text: str, source: str) -> DataTable:
    text = ascii_signs(text).rstrip("\x1a")
    declared = re.match(r'"?sep=([\t;|, ])"?(?=\n)', text)  # Excel's own hint
    text = text[declared.end() :] if declared else text
    delimiter = declared[1] if declared else _delimiter(text)
    return table_of(_rows(text, delimiter, source), source, delimiter)


def _delimiter(text: str) -> str:
    """Pick the delimiter that yields most numbers in the last lines. A comma counts half, as it may be decimal."""
    tail = [line for line in text[-(2**20) :].split("\n") if line.strip(" \t;,|")][-12:]

    def score(delimiter: str) -> int:
        rows = (re.split(re.escape(delimiter), line.strip(" ")) for line in tail)
        numbers = sum(is_number(cell.strip(' \t"')) for row in rows if len(row) > 1 for cell in row)
        if delimiter == "," and any('","' in line for line in tail):
            return 4 * numbers
        return numbers if delimiter == "," or (delimiter == " " and re.search("[,;] ", tail[-1])) else 2 * numbers

    best = max(_DELIMITERS, key=score) if tail else ","
    return best if tail and score(best) else ","


def _rows(text: str, delimiter: str, source: str) -> list[TextRow]:
    if delimiter == " ":
        text = "\n".join(line.strip(" ") for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return filled_rows((TextRow(reader.line_num, [cell.strip() for cell in cells]) for cells in reader), source)
    except csv.Error as error:
        raise InputError(f"{source}, line {reader.line_num}: {error}; is a quotation mark left open?") from None
