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
"""This many losses in a row within rounding of the best one are a stall."""
SINGLE_PRECISION_PATIENCE = 10
"""In float32, where a simulation's noise far exceeds one rounding, so are this many with no gain."""


class _Stalled(Exception):
    pass


class _StallWatch:
    """An example's loss that raises _Stalled once the precision allows no more progress.

    SciPy would notice too, but only after a line search of up to a hundred evaluations.
    """

    def __init__(self, example: Example, dtype: torch.dtype) -> None:
        self.best_x, self._best = example.start, np.inf
        self._example = example
        self._eps = torch.finfo(dtype).eps
        self._far = self._eps**0.25 * (example.high - example.low)
        self._patience = np.inf if dtype == torch.float64 else SINGLE_PRECISION_PATIENCE
        self._level = self._fruitless = 0
        self._overshot = False

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        seen, distance = self._best < np.inf, np.abs(x - self.best_x)
        if seen and not self._overshot and (distance <= 4 * self._eps * np.abs(self.best_x)).all():
            raise _Stalled
        loss, gradient = self._example.loss_and_gradient(x)
        rounding = 16 * self._eps * abs(self._best) if seen else 0.0
        if loss < self._best - rounding:
            self._fruitless, self._overshot = 0, False
        else:
            # After a leap into divergence, a line search tries tiny steps and then often recovers.
            self._overshot |= bool((distance > self._far).any()) and loss > self._best + rounding
            self._fruitless += 1
        self._level = self._level + 1 if abs(loss - self._best) <= rounding and not self._overshot else 0
        if loss < self._best:
            self.best_x, self._best = x.copy(), loss
        if self._level >= LEVEL_EVALUATIONS or self._fruitless >= self._patience:
            raise _Stalled
        return loss, gradient


@dataclass(frozen=True)
class BFGS(Method):
    """SciPy's BFGS on each example, from the start: the baseline."""

    name = "bfgs"

    gtol: NonNegativeFloat = 0.0
    """SciPy's absolute gradient tolerance. At 0, a run goes on to the precision of the simulator."""
    max_iterations: PositiveInt | None = None
    """SciPy's default is 200 per parameter."""

    def solve(self, task: Task) -> Tensor:
        return self.descend(task)

    def descend(self, task: Task, start: Tensor | None = None, index: Sequence[int] | None = None) -> Tensor:
        """Where BFGS ends from `start`, for the examples in `index`."""
        return bundle(task, lambda example: self.minimize(example, task.low.dtype), start=start, index=index)

    def minimize(
        self, example: Example, dtype: torch.dtype, on_iterate: Callable[[np.ndarray], None] | None = None
    ) -> np.ndarray:
        watch = _StallWatch(example, dtype)
        options = {"gtol": self.gtol, "maxiter": self.max_iterations}
        with suppress(_Stalled), np.errstate(all="ignore"):
            result = scipy.optimize.minimize(
                watch, example.start, jac=True, method="BFGS", options=options, callback=on_iterate
            )
            if np.isfinite(result.fun):
                return result.x
        return watch.best_x
