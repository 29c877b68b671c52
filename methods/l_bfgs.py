"""SciPy's L-BFGS-B on each example, in the unit cube of the ranges."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import torch
from pydantic import PositiveInt
from torch import Tensor

from methods.base import Method
from methods.machinery.bundling import Example, bundle
from methods.task import Task

FIRST_STEP = 0.05
"""The loss is scaled so that the first step, which in SciPy is the gradient itself, is this fraction of the ranges."""


@dataclass(frozen=True)
class LBFGS(Method):
    """SciPy's L-BFGS-B on each example, from the start and within the ranges.

    Parameters
    ----------
    refine : bool, default False
        Whether BFGS refines the result.
    memory : int, default 30
        The number of past steps from which the curvature is estimated.
    max_iterations : int, default 15000
        The largest number of iterations.
    """

    name = "l-bfgs"

    memory: PositiveInt = 30
    max_iterations: PositiveInt = 15_000

    def solve(self, task: Task) -> Tensor:
        self.descend(task)
        return task.best_x

    def descend(self, task: Task, start: Tensor | None = None, index: Sequence[int] | None = None) -> Tensor:
        """Run L-BFGS-B from `start` (k, d) on the examples in `index`, and return its end points (k, d)."""
        eps = torch.finfo(task.low.dtype).eps
        return bundle(task, lambda example: self._minimize(example, eps), start=start, index=index)

    def _minimize(self, example: Example, eps: float) -> np.ndarray:
        width = example.high - example.low
        start = ((example.start - example.low) / width).clip(0, 1)
        first = example.loss_and_gradient(example.low + start * width)
        unit = np.linalg.norm(first[1] * width) / FIRST_STEP
        if not 0 < unit < np.inf:
            return example.start
        losses = [first[0] / unit]

        def scaled(u: np.ndarray) -> tuple[float, np.ndarray]:
            x = (example.low + u * width).clip(example.low, example.high)
            loss, gradient = first if np.array_equal(u, start) else example.loss_and_gradient(x)
            # An infinite loss would end the line search, whereas a high one makes it backtrack.
            return min(loss / unit, losses[0] + 1e3 * (1 + abs(losses[0]))), gradient * width / unit

        def stop_if_stalled(intermediate_result: scipy.optimize.OptimizeResult) -> None:
            """Apply a relative stopping test, because SciPy's own is absolute for losses under 1."""
            losses.append(intermediate_result.fun)
            if losses[-2] - losses[-1] <= 16 * eps * abs(losses[-1]) or 0 <= losses[-1] <= eps**2 * losses[0]:
                raise StopIteration

        options = {"maxcor": self.memory, "maxiter": self.max_iterations, "maxfun": 2**31 - 1, "ftol": 0, "gtol": 0}
        with np.errstate(all="ignore"):
            result = scipy.optimize.minimize(
                scaled,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=scipy.optimize.Bounds(0, 1),
                options=options,
                callback=stop_if_stalled,
            )
        return example.low + result.x * width
