"""Each parameter's bounds, which may be open, equal or an example's own, and the start within them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from methods.fitting.arrays import whole_array


@dataclass(frozen=True)
class Box:
    """Arrays are (n, d), or (1, d) where the examples agree."""

    low: np.ndarray
    high: np.ndarray
    start: np.ndarray
    chosen: bool = False
    """Whether the start is the user's, and so tells the parameters' sizes."""

    @property
    def width(self) -> np.ndarray:
        return self.high - self.low

    @cached_property
    def guess(self) -> np.ndarray:
        """The start for a range whose middle means nothing: the user's, or else one near 1."""
        return self.start if self.chosen else _near_one(self.low, self.high)

    @cached_property
    def size(self) -> np.ndarray:
        """A positive magnitude for each parameter, for want of a better one."""
        size = np.where(self.guess != 0, np.abs(self.guess), 1.0)
        return np.where(self.width > 0, np.minimum(size, self.width), size)

    def rows(self, index: np.ndarray) -> "Box":
        low, high, start = (part if len(part) == 1 else part[index] for part in (self.low, self.high, self.start))
        return Box(low, high, start, self.chosen)

    def with_precision(self, dtype: torch.dtype) -> "Box":
        return Box(rounded(self.low, dtype), rounded(self.high, dtype), rounded(self.start, dtype), self.chosen)


def rounded(values: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    """The float64 values that the model will really be given."""
    return values if dtype == torch.float64 else torch.tensor(values).to(dtype).double().numpy()


def box_of(bounds: Any, start: Any, n: int) -> Box:
    """From the arguments of `solve`."""
    given = None if start is None else whole_array(start, "start")
    if bounds is None:
        if given is None:
            raise ValueError("with no bounds, give a start: it tells how many parameters there are")
        bounds = [(None, None)] * (given.shape[-1] if given.ndim else 1)
    ends = _ends(bounds, n)
    low, high = _shared(ends[..., 0]), _shared(ends[..., 1])
    low, high = np.broadcast_arrays(low, high)
    if given is None:
        with np.errstate(invalid="ignore", over="ignore"):
            return Box(low, high, np.where(np.isfinite(high - low), low / 2 + high / 2, _near_one(low, high)))
    d = low.shape[1]
    if given.shape not in ((d,), (1, d), (n, d)) and not (d == 1 and given.shape in ((), (n,))):
        raise ValueError(f"start must have shape ({d},) or ({n}, {d}), not {given.shape}")
    if not np.isfinite(given).all():
        raise ValueError("start holds NaN or infinity")
    return Box(low, high, _shared(np.where(low == high, low, given.reshape(-1, d))), chosen=True)


def _shared(values: np.ndarray) -> np.ndarray:
    return values[:1] if (values == values[:1]).all() else values


def _near_one(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """1, or else a point well inside the end that is nearest to it."""
    with np.errstate(invalid="ignore", over="ignore"):
        above = low + np.minimum(np.maximum(np.abs(low), 1), (high - low) / 2)
        below = high - np.minimum(np.maximum(np.abs(high), 1), (high - low) / 2)
    return np.where(low >= 1, above, np.where(high <= 1, below, 1.0))


def _ends(bounds: Any, n: int) -> np.ndarray:
    """(1, d, 2) or (n, d, 2)."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's Bounds
        bounds = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub), -1)
    transposing = "curve_fit's (lows, highs) become list(zip(lows, highs))"
    try:
        ends = whole_array(_opened(bounds), "bounds")
    except ValueError as error:
        raise ValueError(f"bounds must be (low, high) pairs of real numbers or None; {transposing}") from error
    if ends.ndim not in (2, 3) or ends.shape[-1] != 2 or ends.size == 0 or ends.shape[:-2] not in ((), (1,), (n,)):
        raise ValueError(
            f"bounds must be a list of (low, high) pairs, one per parameter, or have shape ({n}, d, 2) for each "
            f"example's own, not shape {ends.shape}; {transposing}"
        )
    low, high = ends[..., 0], ends[..., 1]
    two_ways = ends.shape == (2, 2) and (ends[0] < ends[1]).all()
    for place in np.argwhere(~((low <= high) & (low < np.inf) & (high > -np.inf)))[:1]:
        raise ValueError(
            f"bounds{place.tolist()}: the range {ends[tuple(place)].tolist()} needs low < high, or equal finite ends "
            f"to fix the parameter; an open end is None or infinite" + (f"; {transposing}" if two_ways else "")
        )
    if two_ways and isinstance(bounds, tuple) and (low == high).any():
        raise ValueError(
            f"bounds {ends.tolist()} may fix a parameter or be curve_fit's (lows, highs); "
            "write a list, not a tuple, with a (low, high) for each parameter"
        )
    return ends.reshape(-1, *ends.shape[-2:])


def _opened(bounds: Any) -> Any:
    """With infinity in place of None, which NumPy would take for NaN."""
    if isinstance(bounds, np.ndarray) and bounds.dtype == object:
        bounds = bounds.tolist()
    if not isinstance(bounds, list | tuple):
        return bounds
    if len(bounds) == 2 and all(end is None or np.isscalar(end) or getattr(end, "ndim", 1) == 0 for end in bounds):
        return [-np.inf if bounds[0] is None else bounds[0], np.inf if bounds[1] is None else bounds[1]]
    return [_opened(part) for part in bounds]
