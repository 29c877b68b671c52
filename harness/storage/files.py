"""Changing a result folder so that no reader ever sees half a file."""

import gzip
import inspect
import json
import os
import time
import uuid
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from analysis.atomic import write_atomically
from analysis.loading.folder import MARKER, RECORD_SUFFIXES, Folder
from analysis.schema import FORMAT_VERSION, TABLES
from harness.errors import InputError

SCRATCH = ".tmp"
"""Half-written files lie outside the tables, where no Parquet reader looks."""

_COMPACT_LEVEL = 17
_LARGE_PAGES = {"data_page_size": 2**25} | (
    {"max_rows_per_page": 2**30} if "max_rows_per_page" in inspect.signature(pq.write_table).parameters else {}
)
"""Each page is compressed alone, and what repeats in a column, such as the truths, lies far apart."""
_OBJECT_STORES = ("s3", "gcs", "abfs")
_PAUSES = (1, 4, 15)
"""A failed remote write is retried after each of these pauses, in seconds, on top of the client's own retries."""


def unique_name() -> str:
    """Return a new name that sorts after all earlier ones."""
    return f"{datetime.now(UTC):%Y%m%d-%H%M%S-%f}-{uuid.uuid4().hex[:6]}"


def check_destination(folder: Folder) -> None:
    """Raise InputError or ResultsError if results cannot go here. Writes nothing."""
    folder.refuse_if_shipped()
    if folder.is_local:
        path = Path(folder.root)
        nearest = next(place for place in (path, *path.parents) if os.path.lexists(place))
        if not os.path.isdir(nearest):
            raise InputError(f"{folder.name}: cannot be written, because {nearest} is not a folder")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"{folder.name}: cannot be written: no permission for {nearest}")
    if not folder.check_format() and folder.read(MARKER) is None and not folder.files("runs", RECORD_SUFFIXES):
        for table in TABLES:
            if any(not name.startswith("part-") for name in folder.files(table, "")):
                raise InputError(f"{folder.name}: has other files in {table}/; choose a new folder for --out")


def mark(folder: Folder) -> None:
    """Write the file that gives the folder's format version, unless it is there."""
    if not folder.check_format():
        write_json(folder, MARKER, {"format_version": FORMAT_VERSION})


def write_json(folder: Folder, relative: str, content: Any) -> None:
    data = json.dumps(content).encode()
    write(folder, relative, gzip.compress(data, mtime=0) if relative.endswith(".gz") else data)


def write_table(folder: Folder, relative: str, table: pa.Table, compact: bool = False) -> None:
    """Write a Parquet file. `compact` finds the smaller of two encodings for each column, which is much slower."""
    split = []
    if compact and len(table):
        plain = _float_sizes(_encoded(table, [], _COMPACT_LEVEL))
        sizes = _float_sizes(_encoded(table, list(plain), _COMPACT_LEVEL))
        split = [column for column in plain if sizes[column] < plain[column]]
    write(folder, relative, _encoded(table, split, _COMPACT_LEVEL if compact else 3).to_pybytes())


def _encoded(table: pa.Table, split: list[str], level: int) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    pq.write_table(
        table,
        sink,
        compression="zstd",
        compression_level=level,
        write_page_checksum=True,
        write_statistics=False,
        use_dictionary=[field.name for field in table.schema if field.type == pa.string()],
        use_byte_stream_split=split or False,
        **_LARGE_PAGES,
    )
    return sink.getvalue()


def _float_sizes(file: pa.Buffer) -> dict[str, int]:
    group = pq.read_metadata(pa.BufferReader(file)).row_group(0)
    columns = [group.column(place) for place in range(group.num_columns)]
    return {c.path_in_schema: c.total_compressed_size for c in columns if c.physical_type == "DOUBLE"}


def write(folder: Folder, relative: str, data: bytes) -> None:
    """Create or replace a file in one step. Raises OSError."""
    if folder.is_local:
        write_atomically(Path(folder.path(relative)), data, scratch=Path(folder.path(SCRATCH)))
        return
    for pause in _PAUSES if relative.endswith(".parquet") else ():
        with suppress(OSError):
            return _write_remote(folder, relative, data)
        time.sleep(pause)
    _write_remote(folder, relative, data)


def remove(folder: Folder, relative: str) -> None:
    with suppress(FileNotFoundError):
        folder.filesystem.delete_file(folder.path(relative))


def clear_scratch(folder: Folder) -> None:
    for name in folder.files(SCRATCH, ".part"):
        remove(folder, f"{SCRATCH}/{name}")


def _write_remote(folder: Folder, relative: str, data: bytes) -> None:
    filesystem, path = folder.filesystem, folder.path(relative)
    if filesystem.type_name in _OBJECT_STORES:
        with filesystem.open_output_stream(path, compression=None) as stream:  # visible only once complete
            stream.write(data)
        return
    temporary = folder.path(f"{SCRATCH}/{uuid.uuid4().hex}.part")
    for file in (path, temporary):
        filesystem.create_dir(file.rpartition("/")[0])
    with filesystem.open_output_stream(temporary, compression=None) as stream:
        stream.write(data)
    filesystem.move(temporary, path)


def cannot_write(folder: Folder, error: OSError) -> str:
    return f"{folder.name}: cannot be written: {error.strerror or error}"
