"""Many local searches at once: damped quasi-Newton steps within a trust radius.

For least squares, the curvature can be measured (Gauss-Newton, d + 1 calls) while the loss falls quickly, and
updated by BFGS (no call) otherwise, after Fletcher and Xu (1987). So a descent converges quadratically where the
data can be fitted exactly, and superlinearly where they cannot.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from methods.descent.curvature import MOST_FOR_A_MATRIX, Dense, Limited, dot
from methods.descent.space import Landscape
from methods.machinery.history import is_level
from methods.machinery.meter import OutOfCalls
from methods.machinery.objective import OtherLoss

FIRST_RADIUS = 0.05
"""In the unit cube: short enough to stay in the basin, and doubled while the model holds."""
SOFTNESS = 0.02
"""Of the first curvature. BFGS mends one that is too soft far sooner than one that is too stiff."""
QUICK_FALL = 0.2
"""A step that removes this share of the loss suggests that Gauss-Newton's model holds."""
BLOCK_ENTRIES = 2**22
"""Of the curvatures that are held at once."""
LARGEST_BLOCK = 2048


class Ends(NamedTuple):
    u: np.ndarray
    loss: np.ndarray
    steps: np.ndarray


def in_blocks(
    landscape: Landscape,
    u: np.ndarray,
    index: np.ndarray,
    margin: float,
    run: Callable[["Descents"], object],
    radius: float = FIRST_RADIUS,
) -> Ends:
    """`run` descents from the rows of u, a block at a time. Each block gets its share of the calls that are left."""
    task, (count, d), cut_short = landscape.task, u.shape, False
    size = max(1, min(LARGEST_BLOCK, BLOCK_ENTRIES // (d * min(d, MOST_FOR_A_MATRIX))))
    ends = Ends(u.copy(), np.full(count, np.inf), np.ones(count))
    for first in range(0, count, size):
        rows = slice(first, first + size)
        descents = Descents(landscape, u[rows], index[rows], margin, radius)
        with task.limit(task.calls_left * min(1, size / (count - first))) as block:
            run(descents)
        ends.u[rows], ends.loss[rows], ends.steps[rows] = descents.u, descents.loss, descents.steps
        cut_short = block.cut_short
    if cut_short:
        raise OutOfCalls
    return ends


def converge(landscape: Landscape, u: np.ndarray, index: np.ndarray, steps: int | None = None) -> Ends:
    """Descents to the simulator's precision. Only hard bounds hold."""
    u, margin = (u.clip(0, 1), 0.0) if landscape.space.confined else (u, np.inf)
    most = steps or max(5000, 200 * u.shape[1])
    return in_blocks(
        landscape, u, index, margin, lambda descents: descents.aim().advance(most, landscape.eps, measuring=True)
    )


class Descents:
    """One from each row of `u`, on example index[row], staying within `margin` of the cube."""

    def __init__(
        self, landscape: Landscape, u: np.ndarray, index: np.ndarray, margin: float, radius: float = FIRST_RADIUS
    ) -> None:
        self._landscape, self._margin, self._first_radius, (rows, d) = landscape, margin, radius, u.shape
        self.u, self.index, self.loss, self._gradient = u.copy(), index, np.full(rows, np.inf), np.zeros((rows, d))
        self._radius, self._age, self._outdated = np.full(rows, FIRST_RADIUS), np.zeros(rows), np.ones(rows, bool)
        self._curvature: Dense | Limited | None = None
        self._other: OtherLoss | None = None
        self.live, self.steps = np.arange(rows), np.ones(rows)

    def aim(self, other: OtherLoss | None = None) -> "Descents":
        """Begin, or go on with another loss. What is known of the curvature is kept."""
        self._other = other
        self.loss, self._gradient = self._landscape.loss_and_gradient(self.u, self.index, other)
        slope, d = np.sqrt(dot(self._gradient, self._gradient)), self.u.shape[1]
        if self._curvature is None:
            self._curvature = (Dense if d <= MOST_FOR_A_MATRIX else Limited)(SOFTNESS * slope / self._first_radius, d)
        self._radius[:], self._outdated[:] = self._first_radius, True
        self.live = np.flatnonzero((slope > 0) & (slope < np.inf))
        return self

    def advance(self, steps: int, tolerance: float, *, measuring: bool) -> None:
        """Up to so many steps. A descent ends once a step promises under `tolerance` of its loss."""
        for _ in range(steps):
            if measuring:
                self._measure()
            if len(self.live):
                self._step(tolerance)
            if not len(self.live):
                break

    def keep(self, flags: np.ndarray) -> bool:
        """End the other descents, and tell whether any goes on."""
        self.live = self.live[flags[self.live]]
        return bool(len(self.live))

    def _measure(self) -> None:
        rows = self.live[self._outdated[self.live]]
        if len(rows) and self._landscape.task.least_squares and isinstance(self._curvature, Dense):
            self._curvature.matrices[rows] = self._landscape.gauss_newton(self.u[rows], self.index[rows])
            self._age[rows] = 0

    def _step(self, tolerance: float) -> None:
        assert self._curvature is not None
        live, margin, d = self.live, self._margin, self.u.shape[1]
        u, loss, gradient, radius = self.u[live], self.loss[live], self._gradient[live], self._radius[live]
        edge = 0.5 + margin - 1e-15  # a clipped step lands on the edge only to rounding
        free = (np.abs(u - 0.5) < edge) | ((u - 0.5) * gradient > 0)
        step = self._curvature.step(live, gradient, free, radius).clip(-margin - u, 1 + margin - u)
        promised, length = np.abs(self._curvature.promise(live, gradient, step)), np.sqrt(dot(step, step))
        going = (promised > tolerance * np.abs(loss)) & (length > self._landscape.eps / 2)
        if not going.all():
            live, u, loss, gradient, radius, step, promised, length = (
                each[going] for each in (live, u, loss, gradient, radius, step, promised, length)
            )
            self.live = live
            if not len(live):
                return

        new_loss, new_gradient = self._landscape.loss_and_gradient(u + step, self.index[live], self._other)
        # Where rounding hides the gain, the slopes at both ends still tell it (Hager and Zhang, 2005).
        before, after, eps = -dot(step, gradient), -dot(step, new_gradient), self._landscape.eps
        is_hidden = is_level(new_loss, loss, eps) & (new_loss >= loss) & (np.abs(after) < before / 2)
        gain = np.where(is_hidden, (before + after) / 2, loss - new_loss)
        self.steps[live] += 1
        grown = np.where(gain > 0.75 * promised, np.maximum(radius, 2 * length), radius)
        self._radius[live] = np.where(gain > 0.25 * promised, grown, length / 3)
        self._curvature.update(live, step, np.where(np.isfinite(new_loss)[:, None], new_gradient - gradient, np.nan))
        age = self._age[live] = self._age[live] + 1
        self._outdated[live] = ((gain > QUICK_FALL * np.abs(loss)) & (age >= d / 2)) | (age >= 3 * d)
        taken = gain > 0
        moved = live[taken]
        self.u[moved], self.loss[moved], self._gradient[moved] = (u + step)[taken], new_loss[taken], new_gradient[taken]
