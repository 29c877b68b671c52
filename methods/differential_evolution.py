"""SciPy's differential evolution on each example, with all populations simulated in one batch."""

from dataclasses import dataclass

import numpy as np
import scipy.optimize
from pydantic import PositiveInt
from torch import Tensor

from methods.base import Method
from methods.machinery.bundling import Example, bundle
from methods.task import Task


@dataclass(frozen=True, kw_only=True)
class DifferentialEvolution(Method):
    """SciPy's differential evolution within the ranges; the refinement stands in for its polishing.

    Parameters
    ----------
    refine : bool, default True
        Whether BFGS refines the result.
    population : int, default 15
        The number of members per parameter.
    generations : int, default 100
        The largest number of generations.
    """

    name = "differential-evolution"

    refine: bool = True
    population: PositiveInt = 15
    generations: PositiveInt = 100

    def solve(self, task: Task) -> Tensor:
        task.loss(task.start)
        bundle(task, self._evolve)
        return task.best_x

    def _evolve(self, example: Example) -> np.ndarray:
        with np.errstate(all="ignore"):
            return scipy.optimize.differential_evolution(
                lambda members: example.loss(members.T),
                scipy.optimize.Bounds(example.low, example.high),
                popsize=self.population,
                maxiter=self.generations,
                polish=False,
                vectorized=True,
                updating="deferred",
                rng=example.seed,
            ).x
