"""Reading parts. A part is one file name in each of examples/, curves/ and cells/, with a few whole cells.

A cell's row in cells/ is written last and removed first, so that row decides whether the cell exists.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from analysis.loading.folder import Folder, Key, check_version
from analysis.schema import CELL_KEY, CELLS, CURVES, EXAMPLES, FORMAT_VERSION, TABLES, VERSION_KEY


class DamagedError(Exception):
    """Raised for a file that is truncated, altered or missing."""


@dataclass(frozen=True)
class Rows:
    """All rows of some cells, in the three stored tables."""

    cells: pa.Table
    examples: pa.Table
    curves: pa.Table

    @staticmethod
    def joined(pieces: Iterable["Rows"]) -> "Rows":
        pieces = list(pieces) or [Rows(**{name: empty_table(schema) for name, schema in TABLES.items()})]
        return Rows(**{name: pa.concat_tables(getattr(rows, name) for rows in pieces) for name in TABLES})

    def only(self, keys: Collection[Key]) -> "Rows":
        return Rows(**{name: _only(getattr(self, name), keys) for name in TABLES})

    @property
    def nbytes(self) -> int:
        return self.cells.nbytes + self.examples.nbytes + self.curves.nbytes


@dataclass(frozen=True)
class Part:
    name: str
    rows: Rows
    damage: str | None = None
    """This says what is wrong with the part's files. If anything is, `rows` is empty."""
    unfinished: bool = False
    """This is true if the files also hold rows of a half-saved or half-removed cell. `rows` leaves those out."""


def empty_table(schema: pa.Schema) -> pa.Table:
    return pa.Table.from_batches([], schema)  # Schema.empty_table would import pandas


def keys_of(table: pa.Table) -> list[Key]:
    return list(zip(*(table[column].to_pylist() for column in CELL_KEY), strict=True))


def _only(table: pa.Table, keys: Collection[Key]) -> pa.Table:
    return table.filter(pa.array([key in keys for key in keys_of(table)], pa.bool_()))


def read_table(folder: Folder, relative: str, schema: pa.Schema | None = None) -> pa.Table | None:
    """Read a Parquet file and cast it to the schema. Return None if it does not exist."""
    data = folder.read(relative)
    if data is None:
        return None
    try:
        file = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True, pre_buffer=False)
        version = (file.metadata.metadata or {}).get(VERSION_KEY, str(FORMAT_VERSION).encode())
        check_version(version.decode(errors="replace"), f"{folder.name}: {relative}")
        table = file.read(use_threads=False)
        return table if schema is None else _cast(table, schema)
    except (OSError, pa.ArrowException, UnicodeDecodeError, KeyError):
        raise DamagedError(f"{relative} is truncated or damaged") from None


def _cast(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Cast to the schema. Columns that were added since the file was written become null, but the key must exist."""
    if table.schema.equals(schema):
        return table.replace_schema_metadata(schema.metadata)
    columns = [
        table[field.name].cast(field.type)
        if field.name in table.column_names or field.name in CELL_KEY
        else pa.nulls(len(table), field.type)
        for field in schema
    ]
    return pa.Table.from_arrays(columns, schema=schema)


def read_parts(folder: Folder) -> Iterator[Part]:
    """Yield every part, oldest first. This is safe while a run writes to the folder."""
    for name in sorted({name for table in TABLES for name in folder.files(table, ".parquet")}):
        yield read_part(folder, name)


def read_part(folder: Folder, name: str) -> Part:
    # A run may take cells out of the part between our reads; real damage is still there the next time.
    for _ in range(3):
        try:
            return _read_once(folder, name)
        except DamagedError as error:
            damage = str(error)
    return Part(name, Rows.joined([]), damage)


def _read_once(folder: Folder, name: str) -> Part:
    cells = read_table(folder, f"cells/{name}", CELLS)
    if cells is None:
        return Part(name, Rows.joined([]), unfinished=True)
    examples = read_table(folder, f"examples/{name}", EXAMPLES)
    curves = read_table(folder, f"curves/{name}", CURVES)
    if examples is None or curves is None:
        raise DamagedError(f"{'examples' if examples is None else 'curves'}/{name} is missing")
    keys = keys_of(cells)
    if len(set(keys)) != len(keys):
        raise DamagedError(f"cells/{name} holds a cell twice")
    example_keys = keys_of(examples)
    counts = Counter(example_keys)
    for key, n, status in zip(keys, cells["n"].to_pylist(), cells["status"].to_pylist(), strict=True):
        if counts[key] != (n if status == "ok" else 0):
            raise DamagedError(f"examples/{name} does not hold the examples that cells/{name} describes")
    rows = Rows(cells, _with_fit_x(examples, example_keys, cells), curves)
    if (counts.keys() | set(keys_of(curves))) - set(keys):
        return Part(name, rows.only(set(keys)), unfinished=True)
    return Part(name, rows)


def _with_fit_x(examples: pa.Table, keys: list[Key], cells: pa.Table) -> pa.Table:
    """Restore `fit_x` in cells that were not refined. The shipped folders leave it out there, since it equals `x`."""
    if not examples["fit_x"].null_count:
        return examples
    unrefined = set(keys_of(cells.filter(~pc.field("refined"))))
    is_x = pa.array([key in unrefined for key in keys])
    fit_x = pc.coalesce(examples["fit_x"], pc.if_else(is_x, examples["x"], examples["fit_x"]))
    return examples.set_column(EXAMPLES.get_field_index("fit_x"), EXAMPLES.field("fit_x"), fit_x)
