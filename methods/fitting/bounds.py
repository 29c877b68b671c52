"""The bounds and the start. Bounds may be infinite, equal, or different for each example."""

from dataclasses import dataclass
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


def box_of(bounds: Any, start: Any, n: int) -> Box:
    """Check and convert these arguments of `solve`."""
    given = None if start is None else real_array(start, "start")
    if bounds is None:
        if given is None:
            raise ValueError("with no bounds, give a start: it tells how many parameters there are")
        bounds = [(None, None)] * (given.shape[-1] if given.ndim else 1)
    ends = _bounds_array(bounds, n)
    low, high = np.broadcast_arrays(_one_row_if_equal(ends[..., 0]), _one_row_if_equal(ends[..., 1]))
    if given is None:
        with np.errstate(invalid="ignore", over="ignore"):
            return Box(low, high, np.where(np.isfinite(high - low), low / 2 + high / 2, _near_one(low, high)))
    d = low.shape[1]
    if given.shape not in ((d,), (1, d), (n, d)) and not (d == 1 and given.shape in ((), (n,))):
        raise ValueError(f"start must have shape ({d},) or ({n}, {d}), not {given.shape}")
    if not np.isfinite(given).all():
        raise ValueError("start holds NaN or infinity")
    return Box(low, high, _one_row_if_equal(np.where(low == high, low, given.reshape(-1, d))), start_given=True)


def _one_row_if_equal(values: np.ndarray) -> np.ndarray:
    return values[:1] if (values == values[:1]).all() else values


def _near_one(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return 1 if it is inside the bounds, and otherwise a point well inside the bound that is nearest to 1."""
    with np.errstate(invalid="ignore", over="ignore"):
        above = low + np.minimum(np.maximum(np.abs(low), 1), (high - low) / 2)
        below = high - np.minimum(np.maximum(np.abs(high), 1), (high - low) / 2)
    return np.where(low >= 1, above, np.where(high <= 1, below, 1.0))


def _bounds_array(bounds: Any, n: int) -> np.ndarray:
    """Return the bounds with shape (1, d, 2) or (n, d, 2)."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's Bounds
        bounds = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub), -1)
    advice = "curve_fit's (lows, highs) become list(zip(lows, highs))"
    try:
        ends = real_array(_with_infinities(bounds), "bounds")
    except ValueError as error:
        raise ValueError(f"bounds must be (low, high) pairs of real numbers or None; {advice}") from error
    if ends.ndim not in (2, 3) or ends.shape[-1] != 2 or ends.size == 0 or ends.shape[:-2] not in ((), (1,), (n,)):
        raise ValueError(
            f"bounds must be a list of (low, high) pairs, one per parameter, or have shape ({n}, d, 2) for each "
            f"example's own, not shape {ends.shape}; {advice}"
        )
    low, high = ends[..., 0], ends[..., 1]
    may_be_transposed = ends.shape == (2, 2) and (ends[0] < ends[1]).all()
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
