"""Adding cells to a result folder and setting them aside, in an order that is safe to kill at any point."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from analysis.loading.folder import Folder, Key
from analysis.loading.identity import COLUMNS
from analysis.loading.parts import Part, Rows, keys_of, read_part, read_parts
from analysis.schema import CELL_KEY, CELLS, TABLES
from harness.cell.messages import Failure, Job, Success
from harness.storage.files import clear_scratch, remove, unique_name, write, write_table

REPLACED = "replaced"
DAMAGED = "damaged"

_PARTS_PER_RUN = 200
"""A run writes about this many parts: few enough to read in a second, and enough that a damaged one costs little."""
_MOST_CELLS = 256
_MOST_BYTES = 2**21


@dataclass(frozen=True, slots=True)
class Stored:
    """The summary of a stored cell that the driver keeps in memory."""

    part: str
    status: str
    error: str | None
    seconds: float
    identity: Mapping[str, Any]


@dataclass
class Index:
    """The cells that a folder holds, and its parts that need repair."""

    cells: dict[Key, Stored] = field(default_factory=dict)
    duplicates: list[tuple[Key, str]] = field(default_factory=list)
    """Second copies of cells, with their parts. Only copying files by hand makes them."""
    damaged: dict[str, str] = field(default_factory=dict)
    unfinished: list[str] = field(default_factory=list)

    @property
    def is_tidy(self) -> bool:
        return not (self.duplicates or self.damaged or self.unfinished)


def read_index(folder: Folder) -> Index:
    index = Index()
    identities: dict[tuple[str, ...], Mapping[str, Any]] = {}
    for part in read_parts(folder):
        if part.damage:
            index.damaged[part.name] = part.damage
        if part.unfinished:
            index.unfinished.append(part.name)
        for key, stored in _stored(part, identities):
            if key in index.cells and index.cells[key].status == "ok" and stored.status != "ok":
                index.duplicates.append((key, part.name))
                continue
            if key in index.cells:
                index.duplicates.append((key, index.cells[key].part))
            index.cells[key] = stored
    return index


def stored_cells(folder: Folder) -> Iterator[tuple[Key, Stored]]:
    """Yield every copy of every cell, oldest first."""
    identities: dict[tuple[str, ...], Mapping[str, Any]] = {}
    return (cell for part in read_parts(folder) for cell in _stored(part, identities))


def _stored(part: Part, identities: dict[tuple[str, ...], Mapping[str, Any]]) -> Iterator[tuple[Key, Stored]]:
    cells = part.rows.cells
    columns = ["status", "error", "fit_seconds", "refine_seconds", "fingerprint", "problem_fingerprint"]
    for place, (key, row) in enumerate(zip(keys_of(cells), cells.select(columns).to_pylist(), strict=True)):
        variant = row["fingerprint"], row["problem_fingerprint"]
        if variant not in identities:
            identities[variant] = {name: cells[name][place].as_py() for name in COLUMNS}
        seconds = (row["fit_seconds"] or 0) + (row["refine_seconds"] or 0)
        yield key, Stored(part.name, row["status"], row["error"], seconds, identities[variant])


def with_problem_fingerprints(rows: Rows, by_label: Mapping[str, str]) -> Rows:
    """Replace the problems' fingerprints, so that these cells can be paired with others of the same problem."""
    cells, column = rows.cells, "problem_fingerprint"
    values = list(map(by_label.get, cells["problem"].to_pylist(), cells[column].to_pylist()))
    return _with_column(rows, column, values)


def _with_column(rows: Rows, column: str, values: list[Any]) -> Rows:
    texts = pa.array(values, pa.string())
    return replace(rows, cells=rows.cells.set_column(CELLS.get_field_index(column), column, texts))


def rows_of(job: Job, result: Success | Failure) -> Rows:
    if isinstance(result, Failure):
        row = {**dict(zip(CELL_KEY, job.key, strict=True)), **job.template.columns, **vars(result)}
        nothing = Rows.joined([])
        return Rows(pa.Table.from_pylist([row], CELLS), nothing.examples, nothing.curves)
    batches = {name: pa.ipc.read_record_batch(result.batches[name], schema) for name, schema in TABLES.items()}
    rows = Rows(**{name: pa.Table.from_batches([batch]) for name, batch in batches.items()})
    return _with_column(rows, "output", [result.output]) if result.output else rows


def write_part(folder: Folder, name: str, rows: Rows, compact: bool = False) -> None:
    for table in ("examples", "curves", "cells"):
        write_table(folder, f"{table}/{name}", getattr(rows, table).combine_chunks(), compact)


def new_part_name() -> str:
    return f"part-{unique_name()}.parquet"


class Appender:
    """Saves cells as they come, by replacing the newest part with a longer one until it is full."""

    def __init__(self, folder: Folder, expected: int) -> None:
        self._folder = folder
        self._capacity = min(math.ceil(expected / _PARTS_PER_RUN), _MOST_CELLS)
        self._name, self._rows = new_part_name(), Rows.joined([])

    def add(self, cells: list[Rows]) -> None:
        while cells:
            room = max(1, self._capacity - len(self._rows.cells))
            joined, cells = Rows.joined([self._rows, *cells[:room]]), cells[room:]
            rows = Rows(**{name: getattr(joined, name).combine_chunks() for name in TABLES})
            write_part(self._folder, self._name, rows)
            self._rows = rows
            if len(rows.cells) >= self._capacity or rows.nbytes > _MOST_BYTES:
                self._name, self._rows = new_part_name(), Rows.joined([])


def set_aside(folder: Folder, index: Index, keys: Collection[Key]) -> None:
    """Move these cells to replaced/, and clear up after any killed run or damaged file."""
    for place in (folder, folder.below(REPLACED)):
        clear_scratch(place)
    leaving: dict[str, set[Key]] = defaultdict(set, {name: set() for name in index.unfinished})
    for key, name in (*((key, index.cells[key].part) for key in keys), *index.duplicates):
        leaving[name].add(key)
    for name in index.damaged:
        _move_to_damaged(folder, name)
    for name, gone in leaving.items():
        rows = read_part(folder, name).rows
        if gone:
            write_part(folder.below(REPLACED), new_part_name(), rows.only(gone))
        elif not len(rows.cells):
            _move_to_damaged(folder, name)
        staying = rows.only(set(keys_of(rows.cells)) - gone)
        for table in ("cells", "examples", "curves"):
            if len(staying.cells):
                write_table(folder, f"{table}/{name}", getattr(staying, table))
            else:
                remove(folder, f"{table}/{name}")


def _move_to_damaged(folder: Folder, name: str) -> None:
    for table in ("cells", "examples", "curves"):
        if (data := folder.read(f"{table}/{name}")) is not None:
            write(folder, f"{DAMAGED}/{table}/{name}", data)
            remove(folder, f"{table}/{name}")


def read_cells(folder: Folder, parts: Mapping[Key, str]) -> Iterator[Rows]:
    """Read the rows of these cells, a part at a time."""
    keys = defaultdict(set)
    for key, name in parts.items():
        keys[name].add(key)
    return (read_part(folder, name).rows.only(keys[name]) for name in sorted(keys))
