"""SciPy's trust-region Levenberg-Marquardt on each example, with bundled finite differences."""

from dataclasses import dataclass

import numpy as np
import scipy.optimize
import torch
from pydantic import PositiveInt
from torch import Tensor

from methods.base import Method
from methods.machinery.bundling import Example, bundle
from methods.task import Task


@dataclass(frozen=True)
class LevenbergMarquardt(Method):
    """Levenberg-Marquardt on each example's residuals, from the start. A Jacobian costs d calls."""

    name = "levenberg-marquardt"
    version = 2

    max_iterations: PositiveInt | None = None
    """Evaluations besides those of Jacobians. By default 500 for each parameter."""

    def solve(self, task: Task) -> Tensor:
        eps = torch.finfo(task.low.dtype).eps
        bundle(task, lambda example: self._fit(example, eps))
        return task.best_x

    def _fit(self, example: Example, eps: float) -> np.ndarray:
        latest = [example.start, example.residuals(example.start)]
        unit = np.abs(latest[1]).max()  # SciPy's gtol is absolute
        if not 0 < unit < np.inf:
            return example.start

        def residuals(x: np.ndarray) -> np.ndarray:
            if not np.array_equal(x, latest[0]):
                latest[:] = x.copy(), example.residuals(x)
            return latest[1] / unit

        def jacobian(x: np.ndarray) -> np.ndarray:
            steps = np.sqrt(eps) * np.maximum(np.abs(x), (example.high - example.low) / 10)
            slopes = (example.residuals(x + np.diag(steps)) / unit - residuals(x)) / steps[:, None]
            return np.nan_to_num(slopes.T, nan=0, posinf=0, neginf=0)

        # Without bounds, "trf" is MINPACK's algorithm in Python. MINPACK itself ("lm") keeps its callback
        # in a global, so its runs cannot be interleaved, and it needs as many residuals as parameters.
        with np.errstate(all="ignore"):
            return scipy.optimize.least_squares(
                residuals,
                example.start,
                jacobian,
                method="trf",
                x_scale="jac",
                ftol=100 * eps,
                xtol=10 * eps,
                gtol=np.finfo(float).eps,
                max_nfev=self.max_iterations or 500 * len(example.start),
            ).x
