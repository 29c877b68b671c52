"""Opening a file of observations by its content: delimited text, Parquet, NPY or NPZ."""

import zipfile
import zlib
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from harness.commands.observations.delimited import parse_delimited
from harness.commands.observations.table import Table
from harness.errors import InputError
from harness.text import decode

TEXT_LIMIT = 64 * 2**20
BINARY_LIMIT = 2**30
"""Bytes, once unpacked."""


def open_table(path: Path) -> Table:
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'is not a file' if path.exists() else 'no such file'}")
        with path.open("rb") as file:
            magic = file.read(6)
        if magic.startswith(b"PAR1"):
            return _parquet(path)
        if magic == b"\x93NUMPY":
            _check_size(path, path.stat().st_size, BINARY_LIMIT)
            return _arrays(path, {"": np.load(path, allow_pickle=False)})
        if magic.startswith(b"PK\x03\x04"):
            return _npz(path)
        if magic.startswith(b"\x80") or path.suffix.lower() in (".npy", ".npz", ".parquet"):
            raise InputError(f"{path}: this is not a Parquet, NPY or NPZ file, and pickles are never loaded")
        _check_size(path, path.stat().st_size, TEXT_LIMIT)
        return parse_delimited(decode(path.read_bytes(), str(path)), str(path))
    except InputError:
        raise
    except (
        OSError,
        ValueError,
        EOFError,
        MemoryError,
        zipfile.BadZipFile,
        zlib.error,
        pa.ArrowException,
    ) as error:
        if "allow_pickle" in str(error):
            raise InputError(f"{path}: holds Python objects, which are never unpickled; save numbers") from None
        raise InputError(f"{path}: cannot be read: {error}") from None


def _check_size(path: Path, size: int, limit: int) -> None:
    if size > limit:
        other = ", or save it as NPY or Parquet" if limit == TEXT_LIMIT else ""
        raise InputError(f"{path}: {size / 2**20:.0f} MiB is past the limit of {limit >> 20} MiB; split it{other}")


def _npz(path: Path) -> Table:
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    if not all(member.filename.endswith(".npy") for member in members):
        raise InputError(f"{path}: this is a spreadsheet or a ZIP archive, not NPZ; save it as CSV")
    _check_size(path, sum(member.file_size for member in members), BINARY_LIMIT)
    with np.load(path, allow_pickle=False) as arrays:
        return _arrays(path, {name: np.asarray(arrays[name]) for name in arrays.files})


def _arrays(path: Path, arrays: dict[str, np.ndarray]) -> Table:
    first = next(iter(arrays.values()))
    if first.dtype.names:
        arrays = {name: first[name] for name in first.dtype.names}
    for name, array in arrays.items():
        called = f'"{name}"' if name else "the array"
        if array.ndim == 0 or array.size == 0:
            raise InputError(f"{path}: {called} has shape {array.shape}; it needs a row for each example")
        if len(array) != len(first):
            raise InputError(f"{path}: {called} has {len(array)} rows, but the first array has {len(first)}")
    return Table(str(path), list(arrays), list(arrays.values()))


def _parquet(path: Path) -> Table:
    with pq.ParquetFile(path) as file:
        groups = [file.metadata.row_group(k) for k in range(file.metadata.num_row_groups)]
        chunks = [group.column(k) for group in groups for k in range(group.num_columns)]
        _check_size(path, sum(max(8 * part.num_values, part.total_uncompressed_size) for part in chunks), BINARY_LIMIT)
        table = file.read()
    if not table.num_rows or not table.num_columns:
        raise InputError(f"{path}: holds no examples")
    indices = [name for name in (table.schema.pandas_metadata or {}).get("index_columns", []) if isinstance(name, str)]
    order = sorted(range(table.num_columns), key=lambda k: table.column_names[k] not in indices)
    names = [table.column_names[k] for k in order]
    columns = [_column(table.column(k).combine_chunks(), path, table.column_names[k]) for k in order]
    return Table(str(path), ["index" if name.startswith("__index_level") else name for name in names], columns)


def _column(values: pa.Array, path: Path, name: str) -> np.ndarray:
    """A column of lists, nested or not, becomes an array with an axis for each level."""
    shape = [len(values)]
    while isinstance(values, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray):
        lengths = np.array(pc.list_value_length(values).fill_null(0))
        usual = int(np.bincount(lengths).argmax()) if len(lengths) else 0
        for odd in np.flatnonzero(lengths != usual)[:1]:
            row = odd * shape[0] // len(lengths) + 1
            raise InputError(f'{path}, row {row}, column "{name}": {lengths[odd]} values, where others have {usual}')
        values = values.flatten()
        shape.append(usual)
    return values.to_numpy(zero_copy_only=False).reshape(shape)
