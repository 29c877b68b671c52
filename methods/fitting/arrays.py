"""Converting whatever NumPy or pandas can read as numbers into a tensor with a mask."""

import sys
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class MaskedValues(NamedTuple):
    values: Tensor
    missing: Tensor | None = None
    """It is true where a value is masked, or where a short row is padded."""
    lengths: list[int] | None = None
    """These are the lengths of the rows, if they differ."""


def masked_values(given: Any, name: str) -> MaskedValues:
    """Convert the argument `name`. Short rows are padded at their ends, and None and pandas' NA become NaN."""
    if isinstance(given, torch.masked.MaskedTensor):
        return MaskedValues(given.get_data().detach(), ~given.get_mask())
    if isinstance(given, Tensor):
        return MaskedValues(given.detach().to_dense().resolve_conj())
    try:
        array, lengths = _array(given)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from error
    missing = torch.tensor(np.ma.getmaskarray(array).copy()) if np.ma.is_masked(array) else None
    return MaskedValues(torch.from_numpy(np.array(np.ma.getdata(array), order="C")), missing, lengths)


def real_array(given: Any, name: str) -> np.ndarray:
    """Convert an argument that must be real and have no missing values to float64."""
    values, missing, _ = masked_values(given, name)
    if missing is not None or values.is_complex():
        raise ValueError(f"{name} must be a rectangular array of real numbers, with none masked")
    return values.to("cpu", torch.float64).numpy()


def first_row(flags: Tensor) -> int:
    return int(flags.reshape(len(flags), -1).any(1).nonzero()[0])


def _array(given: Any) -> tuple[np.ndarray, list[int] | None]:
    if isinstance(given, Tensor):
        given = given.detach().cpu().resolve_conj().numpy()
    elif hasattr(given, "toarray"):  # SciPy's sparse matrices
        given = given.toarray()
    if isinstance(given, list | tuple):
        # NumPy would drop the masks of rows, and it refuses rows of different lengths.
        has_objects = any(isinstance(row, np.ma.MaskedArray | Tensor) for row in given)
        if has_objects or len({len(row) for row in given if isinstance(row, list | tuple) or np.ndim(row)}) > 1:
            return _stacked(given)
    array = given if isinstance(given, np.ma.MaskedArray) else np.asarray(given)
    if array.dtype.names:
        return np.ma.stack([_array(array[field])[0] for field in array.dtype.names], -1), None
    if array.dtype == object and array.ndim == 1 and len(array) and np.ndim(array[0]):
        return _stacked(list(array))
    return _numeric(array), None


def _stacked(rows: list | tuple) -> tuple[np.ndarray, list[int] | None]:
    arrays = [_array(row)[0] for row in rows]
    if len({array.shape for array in arrays}) == 1:
        return np.ma.stack(arrays), None
    if len({(array.ndim, array.shape[1:]) for array in arrays}) > 1:
        raise ValueError("its rows may differ in length, but in nothing else")
    lengths, joined = [len(array) for array in arrays], np.ma.concatenate(arrays)
    padded = np.ma.masked_array(np.zeros((len(arrays), max(lengths), *joined.shape[1:]), joined.dtype), mask=True)
    padded[np.arange(max(lengths)) < np.array(lengths)[:, None]] = joined
    return padded, lengths


def _numeric(array: np.ndarray) -> np.ndarray:
    """Convert the array to a dtype that torch supports."""
    kind, size = array.dtype.kind, array.dtype.itemsize
    if kind in "mM":
        raise ValueError("dates and durations have no one unit; convert them to seconds, for instance")
    if kind in "fc":
        return array.astype(f"{kind}{min(size, 8 if kind == 'f' else 16)}", copy=False)
    if kind in "biu":
        return array.astype("i8" if kind == "u" and size > 1 else f"{kind}{size}", copy=False)
    cells = np.array(np.ma.getdata(array), dtype=object)
    cells[np.ma.getmaskarray(array)] = np.nan
    if pandas := sys.modules.get("pandas"):
        cells[pandas.isna(cells)] = np.nan
    kinds = set(map(type, cells.flat))
    integer = all(issubclass(kind, int | np.integer) for kind in kinds)
    imaginary = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
    return np.ma.masked_array(cells.astype(int if integer else complex if imaginary else float), np.ma.getmask(array))
