"""SciPy's trust-region Levenberg-Marquardt on each example, with bundled finite differences."""

from dataclasses import dataclass

import numpy as np
import scipy.optimize
import torch
from pydantic import PositiveInt
from torch import Tensor

from methods.base import Method
from methods.descent.differences import difference_quotients
from methods.machinery.bundling import Example, bundle
from methods.task import Task


@dataclass(frozen=True)
class LevenbergMarquardt(Method):
    """Levenberg-Marquardt on each example's residuals, from the start. A Jacobian costs d calls.

    It runs `scipy.optimize.least_squares` with forward differences, and the ranges do not constrain it. A loss that is
    not least squares is treated as the single residual sqrt(2 loss).

    Parameters
    ----------
    max_iterations : int, optional
        The most evaluations for each example, not counting those of Jacobians. The default is 500 for each parameter.
    refine : bool, default False
        Whether BFGS goes on from the result.
    """

    name = "levenberg-marquardt"
    version = 2

    max_iterations: PositiveInt | None = None

    def solve(self, task: Task) -> Tensor:
        eps = torch.finfo(task.low.dtype).eps
        bundle(task, lambda example: self._fit(example, eps))
        return task.best_x

    def _fit(self, example: Example, eps: float) -> np.ndarray:
        cached_x, cached_residuals = example.start, example.residuals(example.start)
        scale = np.abs(cached_residuals).max()  # SciPy's gtol is absolute
        if not 0 < scale < np.inf:
            return example.start

        def residuals(x: np.ndarray) -> np.ndarray:
            nonlocal cached_x, cached_residuals
            if not np.array_equal(x, cached_x):
                cached_x, cached_residuals = x.copy(), example.residuals(x)
            return cached_residuals / scale

        def jacobian(x: np.ndarray) -> np.ndarray:
            steps = np.sqrt(eps) * np.maximum(np.abs(x), (example.high - example.low) / 10)
            axes = np.eye(len(x), dtype=bool)
            columns = difference_quotients(
                lambda points: example.residuals(points) / scale, x, axes, x + steps, steps[:, None], residuals(x)
            )
            return np.nan_to_num(columns.T, nan=0, posinf=0, neginf=0)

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
