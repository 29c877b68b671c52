"""Files of named arrays: NPY, NPZ, MATLAB's and HDF5."""

import math
import struct
import zipfile
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from harness.commands.observations.limits import check_binary
from harness.commands.observations.table import DataTable
from harness.errors import InputError

Named = list[tuple[str, np.ndarray]]
_MAX_SOFT_LINKS = 16
"""This is HDF5's own limit on a chain of links, which ends a cycle."""


def read_npy(path: Path, wanted: Collection[str]) -> DataTable:
    check_binary(path, path.stat().st_size)
    return _table(path, [("", np.load(path, allow_pickle=False))], wanted)


def read_npz(path: Path, archive: zipfile.ZipFile, wanted: Collection[str]) -> DataTable:
    check_binary(path, sum(member.file_size for member in archive.infolist()))
    with np.load(path, allow_pickle=False) as arrays:
        return _table(path, [(name, np.asarray(arrays[name])) for name in arrays.files], wanted)


def read_mat(path: Path, wanted: Collection[str]) -> DataTable:
    """Read a MATLAB file of version 7 or older. Version 7.3 is HDF5."""
    check_binary(path, _unpacked_size(path))
    with path.open("rb") as file:
        check_binary(path, sum(8 * math.prod(shape) for _, shape, _ in scipy.io.whosmat(file)))
        variables = scipy.io.loadmat(file)
    named = [pair for name, value in variables.items() if name[:2] != "__" for pair in _variables(path, name, value)]
    return _table(path, _flatten_vectors(named), wanted)


def _unpacked_size(path: Path) -> int:
    """Add up the lengths that the variables declare. SciPy tells only their shapes, which hide a struct's content."""
    total = 0
    with path.open("rb") as file:
        order = {b"IM": "<II", b"MI": ">II"}.get(file.read(128)[126:])
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(order, tag)
            end = file.tell() + size
            total += (
                struct.unpack(order, zlib.decompressobj().decompress(file.read(4096), 8))[1] if kind == 15 else size
            )
            file.seek(end)
    return total or path.stat().st_size


def _variables(path: Path, name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        raise InputError(f"{path}: holds a MATLAB table, string or other object; save plain arrays, or use writetable")
    if scipy.sparse.issparse(value):
        check_binary(path, 8 * math.prod(value.shape))
        yield name, value.toarray()
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _variables(path, field, value[field].item() if value.size == 1 else value[field])
    elif value.dtype == object:  # a cell array, or one field of an array of structs
        cells = [np.squeeze(cell) if np.size(cell) else np.array("") for cell in value.flat]
        if len({cell.shape for cell in cells}) > 1 or value.size != max(value.shape):
            raise InputError(f'{path}: "{name}" must hold one cell for each example, all of one size')
        yield name, np.array(cells)
    else:
        yield name, np.char.rstrip(value) if value.dtype.kind == "U" else value


def _flatten_vectors(named: Named) -> Named:
    """Flatten the row and column vectors that hold one value per example, since MATLAB has no 1-D arrays."""
    lengths = {len(array) for _, array in named if array.ndim and len(array) > 1}

    def is_vector(array: np.ndarray) -> bool:
        return array.ndim == 2 and (array.shape[1] == 1 or (len(array) == 1 and array.shape[1] in lengths))

    return [(name, array.ravel() if is_vector(array) else array) for name, array in named]


def read_hdf5(path: Path, wanted: Collection[str]) -> DataTable:
    with h5py.File(path, "r") as file:
        paths: list[str] = []
        file.visit_links(lambda name: None if name.startswith("#") else paths.append(name))
        keys = {name.casefold() for name in wanted}
        names: dict[Any, list[str]] = {}
        for link in paths:
            name, item = link.rpartition("/")[2], _follow(file, link)
            if item is None and name.casefold() in keys:
                raise InputError(
                    f'{path}: "{link}" is a link to another file, or to nothing; copy its values into this one'
                )
            if item is not None:
                names.setdefault(item, []).append(name)
        if any("pandas_type" in item.attrs for item in names):
            raise InputError(f"{path}: pandas' HDF5 layout may hold pickles; save the frame with to_parquet")
        datasets = [item for item in names if isinstance(item, h5py.Dataset) and item.shape is not None]
        check_binary(path, sum(item.size * max(8, item.dtype.itemsize) for item in datasets))
        named = []
        for item in datasets:
            # A dataset with several links counts once, or once for each wanted name that it has.
            asked = {name.casefold(): name for name in names[item] if name.casefold() in keys}
            named += [(name, _dataset(path, item)) for name in asked.values() or [item.name.rpartition("/")[2]]]
        from_matlab = any("MATLAB_class" in item.attrs for item in datasets)
    return _table(path, _flatten_vectors(named) if from_matlab else named, wanted, ordered=False)


def _follow(file: Any, link: str) -> Any:
    """Return the object at a path, or None if there is none. Unlike h5py, this never opens another file."""
    item, parts, hops = file, link.split("/"), 0
    while parts:
        part = parts.pop(0)
        if part in ("", "."):
            continue
        step = item.get(part, getlink=True) if isinstance(item, h5py.Group) else None
        if isinstance(step, h5py.HardLink):
            item = item[part]
        elif isinstance(step, h5py.SoftLink) and hops < _MAX_SOFT_LINKS:
            item, parts, hops = file if step.path.startswith("/") else item, step.path.split("/") + parts, hops + 1
        else:
            return None
    return item


def _dataset(path: Path, item: Any) -> np.ndarray:
    if item.external or item.is_virtual:
        raise InputError(f'{path}: "{item.name}" is stored in other files; copy its values into this one')
    if "MATLAB_object_decode" in item.attrs or "MATLAB_sparse" in item.parent.attrs:
        raise InputError(f'{path}: "{item.name}" is a MATLAB object or sparse; save plain arrays, or use writetable')
    kind = item.attrs.get("MATLAB_class")
    values = np.asarray(item.asstr(errors="replace")[()] if h5py.check_string_dtype(item.dtype) else item[()])
    if kind is None:  # netCDF's conventions for gaps and for packed numbers
        for mark in {"_FillValue", "missing_value"} & item.attrs.keys() if values.dtype.kind in "fiu" else ():
            values = np.where(np.isin(values, item.attrs[mark]), np.nan, values)
        if {"scale_factor", "add_offset"} & item.attrs.keys():
            values = values * np.float64(item.attrs.get("scale_factor", 1)) + item.attrs.get("add_offset", 0)
        return values
    if "MATLAB_empty" in item.attrs:
        return np.array([""])
    if h5py.check_ref_dtype(item.dtype):
        cells = [item.file[reference] for reference in values.flat]
        if not all(isinstance(cell, h5py.Dataset) and cell.attrs.get("MATLAB_class") == b"char" for cell in cells):
            raise InputError(f'{path}: "{item.name}" holds cells other than text; save a matrix, or save with -v7')
        check_binary(path, sum(8 * cell.size for cell in cells))
        return np.array(["".join(_dataset(path, cell)) for cell in cells])
    # MATLAB stores the axes in reverse.
    return np.array(["".join(map(chr, row)).rstrip() for row in values.T]) if kind == b"char" else values.T


def _table(path: Path, named: Named, wanted: Collection[str], ordered: bool = True) -> DataTable:
    """Make a table of named arrays. If each wanted name is there, any other array is kept only as a label."""
    ordered = ordered or len(named) == 1
    named = [
        (field or name, array[field] if field else array)
        for name, array in named
        for field in array.dtype.names or [""]
    ]
    keys = {name.casefold() for name in wanted}
    asked = [array for name, array in named if name.casefold() in keys]
    if keys and keys <= {name.casefold() for name, _ in named}:
        named = [(name, array) for name, array in named if name.casefold() in keys or array.shape == asked[0].shape[:1]]
    elif any(array.ndim and len(array) > 1 for _, array in named):
        named = [(name, array) for name, array in named if name.casefold() in keys or array.size != 1]
    if not named:
        raise InputError(f"{path}: holds no array")
    check_binary(path, sum(8 * array.size for _, array in named))
    first_name, first = named[0]
    for name, array in named:
        called = f'"{name}"' if name else "the array"
        if array.ndim == 0 or array.size == 0:
            raise InputError(f"{path}: {called} has shape {array.shape}; it needs a row for each example")
        if len(array) != len(first):
            raise InputError(
                f'{path}: {called} has {len(array)} rows, but "{first_name}" has {len(first)}; each needs a row per '
                f"example, or must be left out by naming the others {', '.join(wanted)}"
            )
    columns = [np.char.decode(array, errors="replace") if array.dtype.kind == "S" else array for _, array in named]
    return DataTable(str(path), [name for name, _ in named], columns, ordered=ordered)
