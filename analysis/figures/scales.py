"""The scales and tick labels of the axes.

A logarithmic axis is a linear axis of logarithms, because matplotlib's own log axes take several times as long to draw.
"""

import math
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator, PercentFormatter
from numpy.typing import ArrayLike

LOSS_FLOOR = 1e-12
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def log10(values: ArrayLike, floor: float = LOSS_FLOOR) -> np.ndarray:
    """Return coordinates for an axis of `label_log10`. Lower values are raised to the floor, and inf becomes NaN."""
    values = np.asarray(values, dtype=float)
    return np.log10(np.where(np.isfinite(values), np.maximum(values, floor), np.nan))


class _DecadeLocator(Locator):
    """Puts ticks at powers of ten, or at round numbers if the view holds too few of those."""

    def __call__(self) -> list[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        if high - low > 2.2:
            ticks = np.asarray(MaxNLocator(5, integer=True).tick_values(low, high))
        elif high - low > 0.8:
            steps = [1, 3] if high - low > 1.5 else [1, 2, 5]
            ticks = np.add.outer(np.arange(math.floor(low), math.ceil(high) + 1), np.log10(steps)).ravel()
        else:
            scale = math.floor(low)
            rounded = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(10 ** (low - scale), 10 ** (high - scale))
            ticks = np.log10([value for value in rounded if value > 0]) + scale
        return [tick for tick in ticks if low <= tick <= high]


def label_log10(axis: Axis) -> None:
    def label(value: float, _: int) -> str:
        if -2 <= value < 4:
            return f"{10**value:g}"
        power = math.floor(value + 1e-9)
        factor = f"{10 ** (value - power):g}·".removeprefix("1·")
        return f"{factor}10{str(power).translate(_SUPERSCRIPTS)}"

    axis.set_major_locator(_DecadeLocator())
    axis.set_major_formatter(FuncFormatter(label))


def label_percent(panel: Axes) -> None:
    panel.set_ylim(-0.04, 1.04)
    panel.set_yticks([0, 0.25, 0.5, 0.75, 1])
    panel.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def label_sizes(panel: Axes, n: Iterable[int]) -> None:
    """Label an x axis of log2 N."""
    sizes = sorted(set(n))
    # From the largest size down, keep the ticks that are far enough apart.
    ticks, spacing = [sizes[-1]], math.log2(sizes[-1] / sizes[0]) / 6
    for size in reversed(sizes[:-1]):
        if math.log2(ticks[-1] / size) >= spacing:
            ticks.append(size)
    panel.set_xticks(np.log2(ticks), [str(size) for size in ticks])


def padded_range(values: np.ndarray) -> tuple[float, float]:
    """Return axis limits that hold the finite values with a margin, even if these are all equal."""
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    margin = 0.06 * (high - low) if high - low > 1e-9 * abs(high) else max(0.5, 0.06 * abs(high))
    return low - margin, high + margin
