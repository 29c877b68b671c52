"""SciPy's BFGS, one per example, with the evaluations of all unfinished examples in one batch."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import torch
from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor

from methods.base import Method
from methods.machinery.bundling import Example, bundle
from methods.task import Task

LEVEL_EVALUATIONS = 3
"""A run has stalled after this many consecutive losses within rounding of the best one."""
SINGLE_PRECISION_PATIENCE = 10
"""In float32, whose noise far exceeds one rounding, a run has also stalled after this many losses with no decrease."""


class _Stalled(Exception):
    pass


class _StallDetector:
    """Wraps an example's loss and gradient, and raises _Stalled once the precision allows no more progress.

    SciPy would notice too, but only after a line search of up to a hundred evaluations.
    """

    def __init__(self, example: Example, dtype: torch.dtype) -> None:
        self.best_x, self._best = example.start, np.inf
        self._example = example
        self._eps = torch.finfo(dtype).eps
        self._large_step = self._eps**0.25 * (example.high - example.low)
        self._patience = np.inf if dtype == torch.float64 else SINGLE_PRECISION_PATIENCE
        self._unchanged = self._without_decrease = 0
        self._overshot = False

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        has_best, distance = self._best < np.inf, np.abs(x - self.best_x)
        if has_best and not self._overshot and (distance <= 4 * self._eps * np.abs(self.best_x)).all():
            raise _Stalled
        loss, gradient = self._example.loss_and_gradient(x)
        rounding = 16 * self._eps * abs(self._best) if has_best else 0.0
        if loss < self._best - rounding:
            self._without_decrease, self._overshot = 0, False
        else:
            # After a large step that overshoots, a line search tries tiny steps and then often recovers.
            self._overshot |= bool((distance > self._large_step).any()) and loss > self._best + rounding
            self._without_decrease += 1
        self._unchanged = self._unchanged + 1 if abs(loss - self._best) <= rounding and not self._overshot else 0
        if loss < self._best:
            self.best_x, self._best = x.copy(), loss
        if self._unchanged >= LEVEL_EVALUATIONS or self._without_decrease >= self._patience:
            raise _Stalled
        return loss, gradient


@dataclass(frozen=True)
class BFGS(Method):
    """SciPy's BFGS on each example, from the start: the baseline.

    The ranges do not constrain it.

    Parameters
    ----------
    refine : bool, default False
        Whether BFGS refines the result.
    gtol : float, default 0
        SciPy's absolute gradient tolerance. At 0, a run continues to the precision of the simulator.
    max_iterations : int, optional
        The largest number of iterations. SciPy's default is 200 per parameter.
    """

    name = "bfgs"

    gtol: NonNegativeFloat = 0.0
    max_iterations: PositiveInt | None = None

    def solve(self, task: Task) -> Tensor:
        return self.descend(task)

    def descend(self, task: Task, start: Tensor | None = None, index: Sequence[int] | None = None) -> Tensor:
        """Run BFGS from `start` (k, d) on the examples in `index`, and return its end points (k, d)."""
        return bundle(task, lambda example: self.minimize(example, task.low.dtype), start=start, index=index)

    def minimize(
        self, example: Example, dtype: torch.dtype, on_iterate: Callable[[np.ndarray], None] | None = None
    ) -> np.ndarray:
        """Run BFGS on one example whose loss has the precision `dtype`, and return its end point (d,)."""
        objective = _StallDetector(example, dtype)
        options = {"gtol": self.gtol, "maxiter": self.max_iterations}
        with suppress(_Stalled), np.errstate(all="ignore"):
            result = scipy.optimize.minimize(
                objective, example.start, jac=True, method="BFGS", options=options, callback=on_iterate
            )
            if np.isfinite(result.fun):
                return result.x
        return objective.best_x
