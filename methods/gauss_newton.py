"""One trust-region Gauss-Newton descent from each example's start, all in one batch."""

from dataclasses import dataclass

import numpy as np
from pydantic import PositiveInt
from torch import Tensor

from methods.descent.confinement import ConfinableMethod
from methods.descent.scaled_task import ScaledTask
from methods.descent.trust_region import converge
from methods.machinery.meter import to_numpy
from methods.task import Task


@dataclass(frozen=True)
class GaussNewton(ConfinableMethod):
    """One run of auto's descent from each start. It suits many examples whose starts are good.

    The descent is a trust-region method in the unit cube of the ranges. For least squares, it uses the Gauss-Newton
    matrix while the loss falls quickly, and BFGS updates otherwise. With more than 64 parameters it uses BFGS alone,
    and with more than 512 L-BFGS.

    Parameters
    ----------
    confine : bool, default False
        Whether the ranges are hard bounds. `solve` sets it to True unless it is given.
    max_iterations : int, optional
        The most steps of a descent. The default is 200 for each parameter, and at least 5,000.
    refine : bool, default False
        Whether BFGS goes on from the result.
    """

    name = "gauss-newton"
    version = 2

    confine: bool = False
    max_iterations: PositiveInt | None = None

    def solve(self, task: Task) -> Tensor:
        with np.errstate(all="ignore"):
            scaled = ScaledTask(task, self.confine)
            converge(scaled, scaled.to_unit(to_numpy(task.start)), np.arange(task.n), self.max_iterations)
        return task.best_x
