"""The bounds and the start. Bounds may be infinite, equal, or different for each example."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from methods.fitting.arrays import real_array


@dataclass(frozen=True)
class Box:
    """Each array is (n, d), or (1, d) if all examples agree."""

    low: np.ndarray
    high: np.ndarray
    start: np.ndarray
    start_given: bool = False
    """A start that the user gave also tells the parameters' magnitudes."""
    start_replaced: np.ndarray | None = None
    """It flags the examples, (n,), whose start was not finite."""
    may_be_transposed: bool = False
    """This tells whether the bounds are spelt in a way that may also have meant curve_fit's (lows, highs)."""

    @property
    def width(self) -> np.ndarray:
        return self.high - self.low

    @cached_property
    def typical(self) -> np.ndarray:
        """Return a plausible point, even for a very wide range: the user's start, or else a point near 1."""
        return self.start if self.start_given else _near_one(self.low, self.high)

    @cached_property
    def magnitude(self) -> np.ndarray:
        """Return a positive typical magnitude for each parameter, which is at most the width of its bounds."""
        magnitude = np.where(self.typical != 0, np.abs(self.typical), 1.0)
        return np.where(self.width > 0, np.minimum(magnitude, self.width), magnitude)

    def rows(self, index: np.ndarray) -> "Box":
        low, high, start = (part if len(part) == 1 else part[index] for part in (self.low, self.high, self.start))
        return Box(low, high, start, self.start_given)

    def with_precision(self, dtype: torch.dtype) -> "Box":
        return Box(rounded(self.low, dtype), rounded(self.high, dtype), rounded(self.start, dtype), self.start_given)


def rounded(values: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    """Round float64 values to the model's precision, and return them as float64."""
    return values if dtype == torch.float64 else torch.tensor(values).to(dtype).double().numpy()


def box_of(bounds: Any, start: Any, batch_shape: tuple[int, ...], is_empty: np.ndarray) -> Box:
    """Check and convert these arguments of `solve`. Examples that are flagged as empty may have any values."""
    given = None if start is None else real_array(start, "start")
    if bounds is None:
        if given is None:
            raise ValueError("with no bounds, give a start: it tells how many parameters there are")
        bounds = [(None, None)] * (given.shape[-1] if given.ndim else 1)
    is_scipys = hasattr(bounds, "lb") and hasattr(bounds, "ub")
    if is_scipys:
        bounds = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub), -1)
        if len(bounds) == 1 and given is not None and given.ndim and given.shape != batch_shape:
            bounds = bounds.repeat(given.shape[-1], -2)  # SciPy applies one pair to all parameters
    ends = _bounds_array(bounds, batch_shape, is_empty, may_be_transposed=not is_scipys)
    low, high = np.broadcast_arrays(_one_row_if_equal(ends[..., 0]), _one_row_if_equal(ends[..., 1]))
    with np.errstate(invalid="ignore", over="ignore"):
        box = Box(low, high, np.where(np.isfinite(high - low), low / 2 + high / 2, _near_one(low, high)))
    if given is not None:
        box = _with_start(box, given, batch_shape, is_empty)
    if is_scipys or not _has_two_readings(ends, box):
        return box
    if isinstance(bounds, tuple):
        warnings.warn(transposition_advice(box), RuntimeWarning, stacklevel=4)
        return box
    return replace(box, may_be_transposed=not all(isinstance(pair, tuple) for pair in bounds))


def transposition_advice(box: Box) -> str:
    pairs = [tuple(pair) for pair in np.stack([box.low[0], box.high[0]], 1).tolist()]
    return (
        f"bounds is read as a (low, high) for each parameter, so the first lies in {list(pairs[0])} and the second in "
        f"{list(pairs[1])}. If you meant curve_fit's (lows, highs), pass scipy.optimize.Bounds(lows, highs). "
        f"Otherwise write {pairs}, which gives no warning."
    )


def _has_two_readings(ends: np.ndarray, box: Box) -> bool:
    """Tell whether curve_fit would accept these bounds and this start too, and would read them in another way."""
    if ends.shape != (1, 2, 2):
        return False
    lows, highs = ends[0]
    holds_start = not box.start_given or ((lows <= box.start) & (box.start <= highs)).all()
    return bool((lows < highs).all() and holds_start and lows[1] != highs[0])


def _with_start(box: Box, given: np.ndarray, batch_shape: tuple[int, ...], is_empty: np.ndarray) -> Box:
    """Use the user's start. A value that is not finite is replaced by the median of the other examples'."""
    d = box.low.shape[1]
    if given.shape not in ((d,), (1, d), (*batch_shape, d)) and not (d == 1 and given.shape in ((), batch_shape)):
        raise ValueError(f"start must have shape ({d},) or {(*batch_shape, d)}, not {given.shape}")
    start, replaced = np.where(box.low == box.high, box.low, given.reshape(-1, d)), None
    if (unusable := ~np.isfinite(start) | (is_empty[:, None] if len(start) > 1 else False)).any():
        if unusable.all(0).any():
            raise ValueError(f"start holds NaN or infinity in parameter {unusable.all(0).argmax()} of every example")
        median = np.nanmedian(np.where(unusable, np.nan, start), 0)
        start, replaced = np.where(unusable, median.clip(box.low, box.high), start), unusable.any(1) & ~is_empty
    return Box(box.low, box.high, _one_row_if_equal(start), start_given=True, start_replaced=replaced)


def _one_row_if_equal(values: np.ndarray) -> np.ndarray:
    return values[:1] if (values == values[:1]).all() else values


def _near_one(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return 1 if it is inside the bounds, and otherwise a point well inside the bound that is nearest to 1."""
    with np.errstate(invalid="ignore", over="ignore"):
        above = low + np.minimum(np.maximum(np.abs(low), 1), (high - low) / 2)
        below = high - np.minimum(np.maximum(np.abs(high), 1), (high - low) / 2)
    return np.where(low >= 1, above, np.where(high <= 1, below, 1.0))


def _bounds_array(
    bounds: Any, batch_shape: tuple[int, ...], is_empty: np.ndarray, may_be_transposed: bool
) -> np.ndarray:
    """Return the bounds with shape (1, d, 2) or (n, d, 2)."""
    advice = "curve_fit's (lows, highs) become scipy.optimize.Bounds(lows, highs), or list(zip(lows, highs))"
    try:
        ends = real_array(_with_infinities(bounds), "bounds")
    except ValueError as error:
        raise ValueError(f"bounds must be (low, high) pairs of real numbers or None; {advice}") from error
    if ends.ndim < 2 or ends.shape[-1] != 2 or ends.size == 0 or ends.shape[:-2] not in ((), (1,), batch_shape):
        raise ValueError(
            f"bounds must be a list of (low, high) pairs, one per parameter, or have shape "
            f"({', '.join(map(str, batch_shape))}, d, 2) for each example's own, not shape {ends.shape}; {advice}"
        )
    if ends.shape[:-2] == batch_shape:
        is_empty = is_empty.reshape(batch_shape)
        ends[is_empty] = ends[np.unravel_index(is_empty.argmin(), batch_shape)]
    low, high = ends[..., 0], ends[..., 1]
    may_be_transposed = may_be_transposed and ends.shape == (2, 2) and (ends[0] < ends[1]).all()
    if (invalid := ~((low <= high) & (low < np.inf) & (high > -np.inf))).any():
        place = np.argwhere(invalid)[0]
        raise ValueError(
            f"bounds{place.tolist()}: the range {ends[tuple(place)].tolist()} needs low < high, or equal finite ends "
            f"to fix the parameter; an open end is None or infinite" + (f"; {advice}" if may_be_transposed else "")
        )
    if may_be_transposed and isinstance(bounds, tuple) and (low == high).any():
        raise ValueError(
            f"bounds {ends.tolist()} may fix a parameter or be curve_fit's (lows, highs); "
            "write a list, not a tuple, with a (low, high) for each parameter"
        )
    return ends.reshape(-1, *ends.shape[-2:])


def _with_infinities(bounds: Any) -> Any:
    """Replace None, which NumPy would read as NaN, with an infinity."""
    if isinstance(bounds, np.ndarray) and bounds.dtype == object:
        bounds = bounds.tolist()
    if not isinstance(bounds, list | tuple):
        return bounds
    if len(bounds) == 2 and all(end is None or np.isscalar(end) or getattr(end, "ndim", 1) == 0 for end in bounds):
        return [-np.inf if bounds[0] is None else bounds[0], np.inf if bounds[1] is None else bounds[1]]
    return [_with_infinities(part) for part in bounds]
