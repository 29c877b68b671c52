"""A trust-region method that runs many descents as one batch.

The Hessian is updated by BFGS, which costs no call. For least squares it is reset to the Gauss-Newton matrix (d + 1
calls) at the start, every 3 d steps, and after d / 2 steps if the loss falls quickly (after Fletcher and Xu, 1987).
Bounds are kept by an active set and by projecting the step.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from methods.descent.hessians import DenseBFGS, dot, entries_per_descent, hessians_for
from methods.descent.scaled_task import ScaledTask
from methods.machinery.history import is_level
from methods.machinery.meter import OutOfCalls
from methods.machinery.objective import OtherLoss

INITIAL_RADIUS = 0.05
"""The first trust radius, in the unit cube, is short enough to keep a descent in the basin of its start."""
INITIAL_HESSIAN_SCALE = 0.02
"""The first Hessian is this times |gradient| / radius. BFGS corrects one that is too small sooner than a large one."""
FAST_REDUCTION = 0.2
"""A step that removes this share of the loss suggests a small residual, for which Gauss-Newton is accurate."""
HOPELESS = 0.02
"""A descent gives up once it predicts under this share of the reduction that would take it to its goal."""
MAX_BLOCK_ROWS, MAX_BLOCK_ENTRIES = 2048, 2**22
"""A block has at most this many descents, and their Hessians have at most about this many entries."""


class Endpoints(NamedTuple):
    u: np.ndarray
    loss: np.ndarray


class Descents:
    """One descent from each row of `u`, on example `index[row]`, that stays within `margin` of the unit cube.

    `set_objective` starts them and `iterate` advances them. `running` lists the rows that have not stopped.
    """

    def __init__(self, scaled: ScaledTask, u: np.ndarray, index: np.ndarray, margin: float, radius: float) -> None:
        count, d = u.shape
        self._scaled, self._margin, self._initial_radius = scaled, margin, radius
        self.u, self.index, self.loss = u.copy(), index.copy(), np.full(count, np.inf)
        self.running, self.evaluations = np.arange(0), np.ones(count)
        self.goal = np.full(count, np.inf)
        """A descent stops early if the loss that it has to beat is far below what it predicts."""
        self._objective: OtherLoss | None = None
        self._gradient, self._radius = np.zeros((count, d)), np.full(count, radius)
        self._hessian, self._has_begun = hessians_for(count, d), False
        self._hessian_age, self._gauss_newton_due = np.zeros(count), np.ones(count, bool)

    def set_objective(self, objective: OtherLoss | None = None) -> None:
        """Start, or go on, with this objective or else the task's loss. The Hessian is kept and the radius reset."""
        count = len(self.u)
        self._objective = objective
        self.loss, self._gradient = self._scaled.loss_and_gradient(self.u, self.index, objective)
        gradient_norm = np.sqrt(dot(self._gradient, self._gradient))
        if not self._has_begun:
            self._hessian.reset(np.arange(count), INITIAL_HESSIAN_SCALE * gradient_norm / self._initial_radius)
            self._has_begun = True
        self._radius, self._gauss_newton_due = np.full(count, self._initial_radius), np.ones(count, bool)
        self.running = np.flatnonzero((gradient_norm > 0) & (gradient_norm < np.inf))

    def replace(self, rows: np.ndarray, u: np.ndarray, index: np.ndarray, curvature: np.ndarray) -> None:
        """Start new descents on the task's loss in these rows, while the others go on.

        `curvature` (k, d) is the diagonal of their first Hessians, or NaN where that is not known.
        """
        loss, gradient = self._scaled.loss_and_gradient(u, index)
        self.u[rows], self.index[rows], self.loss[rows], self._gradient[rows] = u, index, loss, gradient
        self.evaluations[rows], self._radius[rows] = 1, self._initial_radius
        self._hessian_age[rows], self._gauss_newton_due[rows] = 0, True
        norm = np.sqrt(dot(gradient, gradient))
        self._hessian.reset(rows, INITIAL_HESSIAN_SCALE * norm / self._initial_radius, curvature)
        self.running = np.union1d(self.running, rows[(norm > 0) & (norm < np.inf)])

    def iterate(self, steps: int, tolerance: float, *, gauss_newton: bool | np.ndarray) -> None:
        """Take up to `steps` steps. A descent stops once it predicts a relative reduction under `tolerance`.

        `gauss_newton` says, for all descents or for each, whether calls may be spent on Gauss-Newton matrices.
        """
        for _ in range(steps):
            if not len(self.running):
                break
            if np.any(gauss_newton):
                self._refresh_hessians(self._gauss_newton_due & gauss_newton)
            self._step(tolerance)

    def too_slow(self, earlier_loss: np.ndarray, goal: np.ndarray, patience: np.ndarray | float) -> np.ndarray:
        """Flag the descents that need over `patience` times their reduction since `earlier_loss` to reach `goal`."""
        return self.loss - goal > patience * (earlier_loss - self.loss)

    def stop(self, flags: np.ndarray) -> None:
        self.running = self.running[~flags[self.running]]

    def _refresh_hessians(self, is_due: np.ndarray) -> None:
        rows = self.running[is_due[self.running]]
        if len(rows) and self._scaled.task.least_squares and isinstance(self._hessian, DenseBFGS):
            self._hessian.matrices[rows] = self._scaled.gauss_newton_hessians(self.u[rows], self.index[rows])
            self._hessian_age[rows] = 0
            self.evaluations[rows] += self.u.shape[1] + 1

    def _step(self, tolerance: float) -> None:
        rows, margin, eps, d = self.running, self._margin, self._scaled.eps, self.u.shape[1]
        u, loss, gradient, radius = self.u[rows], self.loss[rows], self._gradient[rows], self._radius[rows]
        half_width = 0.5 + margin - 1e-15  # a projected step lands on the bound only to rounding
        # A parameter on a bound is free only if the descent direction points inwards.
        free = (np.abs(u - 0.5) < half_width) | ((u - 0.5) * gradient > 0)
        step = self._hessian.step(rows, gradient, free, radius).clip(-margin - u, 1 + margin - u)
        # A projected step may predict an increase, which must not count as convergence.
        predicted, length = np.abs(self._hessian.predicted_reduction(rows, gradient, step)), np.sqrt(dot(step, step))
        negligible = np.fmax(tolerance * np.abs(loss), HOPELESS * (loss - self.goal[rows]))
        unconverged = (predicted > negligible) & (length > eps / 2)
        if not unconverged.all():
            rows, u, loss, gradient, radius, step, predicted, length = (
                each[unconverged] for each in (rows, u, loss, gradient, radius, step, predicted, length)
            )
            self.running = rows
            if not len(rows):
                return

        new_loss, new_gradient = self._scaled.loss_and_gradient(u + step, self.index[rows], self._objective)
        self.evaluations[rows] += 1
        # Where rounding hides the reduction, the slopes at both ends estimate it (Hager and Zhang, 2005).
        slope, new_slope = -dot(step, gradient), -dot(step, new_gradient)
        below_rounding = is_level(new_loss, loss, eps) & (new_loss >= loss) & (np.abs(new_slope) < slope / 2)
        reduction = np.where(below_rounding, (slope + new_slope) / 2, loss - new_loss)

        expanded = np.where(reduction > 0.75 * predicted, np.maximum(radius, 2 * length), radius)
        self._radius[rows] = np.where(reduction > 0.25 * predicted, expanded, length / 3)
        # NaN makes the update skip a step whose simulation diverged.
        self._hessian.update(rows, step, np.where(np.isfinite(new_loss)[:, None], new_gradient - gradient, np.nan))
        age = self._hessian_age[rows] = self._hessian_age[rows] + 1
        self._gauss_newton_due[rows] = ((reduction > FAST_REDUCTION * np.abs(loss)) & (age >= d / 2)) | (age >= 3 * d)
        accepted = reduction > 0
        moved = rows[accepted]
        self.u[moved] = (u + step)[accepted]
        self.loss[moved], self._gradient[moved] = new_loss[accepted], new_gradient[accepted]


def block_size(d: int) -> int:
    return max(1, min(MAX_BLOCK_ROWS, MAX_BLOCK_ENTRIES // entries_per_descent(d)))


def run_in_blocks(
    scaled: ScaledTask,
    u: np.ndarray,
    index: np.ndarray,
    run: Callable[[Descents], None],
    *,
    margin: float = 0.0,
    radius: float = INITIAL_RADIUS,
    allow_unfinished: bool = False,
) -> Endpoints:
    """Apply `run` to the descents from the rows of u, in blocks that each get their share of the remaining calls.

    If the last block runs out of calls, OutOfCalls is raised, unless `allow_unfinished` is set.
    """
    task, count, size, cut_short = scaled.task, len(u), block_size(scaled.task.d), False
    ends = Endpoints(u.copy(), np.full(count, np.inf))
    for first in range(0, count, size):
        rows = slice(first, first + size)
        descents = Descents(scaled, u[rows], index[rows], margin, radius)
        with task.limit(task.calls_left * min(1, size / (count - first))) as block:
            run(descents)
        ends.u[rows], ends.loss[rows] = descents.u, descents.loss
        cut_short = block.cut_short
    if cut_short and not allow_unfinished:
        raise OutOfCalls
    return ends


def converge(
    scaled: ScaledTask, u: np.ndarray, index: np.ndarray, steps: int | None = None, *, allow_unfinished: bool = False
) -> Endpoints:
    """Descend to the simulator's precision. Ranges that are not hard bounds may be left by any distance."""

    def run(descents: Descents) -> None:
        descents.set_objective()
        descents.iterate(steps or max(5000, 200 * scaled.task.d), scaled.eps, gauss_newton=True)

    u, margin = (u.clip(0, 1), 0.0) if scaled.confined else (u, np.inf)
    return run_in_blocks(scaled, u, index, run, margin=margin, allow_unfinished=allow_unfinished)
