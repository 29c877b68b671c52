"""Aligning pandas and xarray arguments with the targets by their labels. Neither library is imported here."""

import sys
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np


def aligned_context(context: Any, targets: Any, batch_ndim: int) -> Any:
    if isinstance(context, Mapping):
        return {key: aligned(value, targets, batch_ndim, f"context[{key!r}]") for key, value in context.items()}
    return aligned(context, targets, batch_ndim, "context")


def aligned(given: Any, targets: Any, batch_ndim: int, name: str) -> Any:
    """Return the argument `name` with its axes and labels in the targets' order, if both have labels."""
    if not (_indexes(given) and _indexes(targets)):
        return given
    if _is_xarray(given) and _is_xarray(targets) and set(given.dims) & set(targets.dims):
        return _aligned_by_dimension(given, targets, batch_ndim, name)
    own, wanted = _indexes(given), _indexes(targets)
    if name == "sigma" and len(own) == 1:
        # The labels tell whether there is one value for each example or for each sample.
        axes = [axis for axis, index in enumerate(wanted) if _overlap(own[0], index)]
        axes = axes if len(axes) < 2 else [axis for axis in axes if _is_permutation(own[0], wanted[axis])]
        if len(axes) != 1:
            return _reordered(given, 0, wanted[0], name, "the targets") if len(own[0]) == len(wanted[0]) else given
        given = _reordered(given, 0, wanted[axes[0]], name, "the targets")
        if _counts_up(own[0]) or len(wanted) == 1:
            return given
        return np.asarray(given).reshape([-1 if axis == axes[0] else 1 for axis in range(len(wanted))])
    if name == "sigma" and len(own) == 2 and own[0].equals(own[1]) and len(own[0]) != len(wanted[0]):
        pairs = [(0, -1), (1, -1)]  # a covariance matrix
    elif name in ("start", "bounds"):
        pairs = [(0, 0)] if len(own) == (2 if name == "start" else 3) or _is_permutation(own[0], wanted[0]) else []
    else:
        # The columns of a context are the samples only if they have the same labels.
        pairs = [(0, 0), *((k, k) for k in range(1, min(len(own), len(wanted))) if _is_permutation(own[k], wanted[k]))]
    for axis, target_axis in pairs:
        given = _reordered(given, axis, wanted[target_axis], name, "the targets")
    return given


def aligned_with_bounds(start: Any, bounds: Any) -> Any:
    """Return the start with its parameters in the order of the bounds, if both name them."""
    own, wanted = _indexes(start), _indexes(bounds)
    if not own or len(wanted) < 2 or not _is_permutation(own[-1], wanted[-2]):
        return start
    return _reordered(start, len(own) - 1, wanted[-2], "start", "the bounds")


def _aligned_by_dimension(given: Any, targets: Any, batch_ndim: int, name: str) -> Any:
    """Transpose and reorder a DataArray, and broadcast it over the targets' dimensions that it needs and lacks."""
    given = given.reset_coords(drop=True)
    common = [dimension for dimension in targets.dims if dimension in given.dims]
    for dimension in common:
        if dimension in given.indexes and dimension in targets.indexes:
            given = _reordered(given, given.dims.index(dimension), targets.indexes[dimension], name, "the targets")
    is_elementwise = name == "sigma" and len(common) == given.ndim
    needed = targets.dims if is_elementwise else targets.dims[:batch_ndim]
    lacking: dict[Hashable, int] = {key: targets.sizes[key] for key in needed if key not in given.dims}
    return given.expand_dims(lacking).transpose(*(key for key in targets.dims if key in common or key in lacking), ...)


def _reordered(given: Any, axis: int, wanted: Any, name: str, other: str) -> Any:
    """Put one axis in the order of the wanted labels. Labels that have nothing in common are matched by position."""
    own = _indexes(given)[axis]
    if own.equals(wanted) or not _overlap(own, wanted):
        return given
    is_numbered = _counts_up(own) or _counts_up(wanted)
    if is_numbered and not _is_permutation(own, wanted):
        return given
    if is_numbered or not (own.is_unique and wanted.isin(own).all()):
        reason = "one of them may be mere positions" if is_numbered else "they do not match one to one"
        raise ValueError(
            f"the labels of {name} ({_listed(own)}) differ from those of {other} ({_listed(wanted)}), and {reason}; "
            "give both the same index, or pass .to_numpy() to match them by position"
        )
    order = own.get_indexer(wanted)
    return given.isel({given.dims[axis]: order}) if _is_xarray(given) else given.take(order, axis=axis)


def _indexes(given: Any) -> list[Any]:
    """Return a pandas index for each axis, or none if the argument has no labels."""
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(given, pandas.Series | pandas.DataFrame):
        return list(given.axes)
    return [given.get_index(dimension) for dimension in given.dims] if _is_xarray(given) else []


def _is_xarray(given: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(given, xarray.DataArray)


def _counts_up(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _overlap(first: Any, second: Any) -> bool:
    return not set(first).isdisjoint(second)


def _is_permutation(first: Any, second: Any) -> bool:
    return len(first) == len(second) and set(first) == set(second)


def _listed(index: Any) -> str:
    return ", ".join(map(str, index[:3])) + (", ..." if len(index) > 3 else "")
