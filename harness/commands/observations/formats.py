"""Opening a file of observations by its content, whatever its name says."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import h5py
import pyarrow as pa

from harness.commands.observations import limits
from harness.commands.observations.arrays import read_hdf5, read_mat, read_npy, read_npz
from harness.commands.observations.delimited import parse_delimited
from harness.commands.observations.parquet import read_parquet
from harness.commands.observations.table import DataTable
from harness.commands.observations.workbook import read_workbook
from harness.errors import InputError
from harness.text import decode

_COMPRESSED: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda path: pa.CompressedInputStream(str(path), "zstd"),
}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "this is an old .xls workbook, or one with a password; save it as .xlsx with none, or as CSV",
    b"# Created by Octave": "this is Octave's own text format; save it with -v7",
    b"%PDF": "this is a PDF document; save the table as CSV",
    **{
        bytes([0x80, protocol]): "this is a pickle, and pickles are never loaded; save it as NPZ or Parquet"
        for protocol in range(2, 6)
    },
}
_SUFFIXES = {".npy": "NPY", ".npz": "NPZ", ".parquet": "Parquet", ".h5": "HDF5", ".hdf5": "HDF5"}


def open_table(path: Path, wanted: Collection[str] = ()) -> DataTable:
    """Read a file of any supported format. `wanted` names the arrays that matter in a file that holds many."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'is not a file' if path.exists() else 'no such file'}")
        table = _read(path, wanted)
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file, and lets others through
        if "allow_pickle" in str(error):
            raise InputError(f"{path}: holds Python objects, which are never unpickled; save numbers") from None
        raise InputError(f"{path}: cannot be read: {str(error) or type(error).__name__}") from None
    limits.check_examples(path, len(table))
    return table


def _read(path: Path, wanted: Collection[str]) -> DataTable:
    with path.open("rb") as file:
        head = file.read(128)
    for magic, reason in _REFUSED.items():
        if head.startswith(magic):
            raise InputError(f"{path}: {reason}")
    for magic, opener in _COMPRESSED.items():
        if head.startswith(magic):
            with opener(path) as stream:
                return _text(path, stream)
    if head.startswith(b"PAR1"):
        return read_parquet(path)
    if head.startswith(b"\x93NUMPY"):
        return read_npy(path, wanted)
    if head.startswith(b"PK\x03\x04"):
        return _archive(path, wanted)
    if h5py.is_hdf5(path):
        return read_hdf5(path, wanted)
    if head[124:] in (b"\0\1IM", b"\1\0MI") or (path.suffix.lower() == ".mat" and b"\0" in head):
        return read_mat(path, wanted)
    if kind := _SUFFIXES.get(path.suffix.lower()):
        raise InputError(f"{path}: its content is not {kind}, and pickles are never loaded")
    limits.check_text(path, path.stat().st_size)
    with path.open("rb") as file:
        return _text(path, file)


def _text(path: Path, stream: Any) -> DataTable:
    data = stream.read(limits.TEXT_LIMIT + 1)
    limits.check_text(path, len(data))
    if b"\0\0\0\0\0\0\0\0" in data[:4096] or data.startswith((b"\x93NUMPY", b"PAR1", b"PK\x03\x04")):
        raise InputError(
            f"{path}: this is not text, nor a workbook, MATLAB, HDF5, Parquet, NPY or NPZ file; "
            "if it is one of those within an archive, unpack it"
        )
    return parse_delimited(decode(data, str(path), assume_code_page=True), str(path))


def _archive(path: Path, wanted: Collection[str]) -> DataTable:
    if not zipfile.is_zipfile(path):
        raise InputError(f"{path}: cannot be read: it begins as a workbook or ZIP archive, but is cut off or damaged")
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
        if "xl/workbook.bin" in names or "content.xml" in names:
            raise InputError(f"{path}: .xlsb and .ods workbooks are not read; save it as .xlsx or as CSV")
        if "[Content_Types].xml" in names:
            return read_workbook(path, archive)
        if all(name.endswith(".npy") for name in names):
            return read_npz(path, archive, wanted)
        if len(names) > 1:
            raise InputError(f"{path}: this ZIP archive holds {len(names)} files; unpack it, and name the one to fit")
        limits.check_text(path, archive.getinfo(names[0]).file_size)
        with archive.open(names[0]) as stream:
            return _text(path, stream)
