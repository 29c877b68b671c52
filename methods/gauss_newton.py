"""One damped Gauss-Newton descent from each example's start, all in one batch."""

from dataclasses import dataclass

import numpy as np
from pydantic import PositiveInt
from torch import Tensor

from methods.base import Method
from methods.descent.space import Landscape
from methods.descent.trust_region import converge
from methods.machinery.meter import to_numpy
from methods.task import Task


@dataclass(frozen=True)
class GaussNewton(Method):
    """auto's descent alone, from the start: for many examples whose starts are good."""

    name = "gauss-newton"

    confine: bool = False
    """Whether the ranges are hard bounds."""
    max_iterations: PositiveInt | None = None
    """By default 200 for each parameter, and at least 5000."""

    def solve(self, task: Task) -> Tensor:
        with np.errstate(all="ignore"):
            landscape = Landscape.of(task, self.confine)
            converge(landscape, landscape.space.to_unit(to_numpy(task.start)), np.arange(task.n), self.max_iterations)
        return task.best_x
