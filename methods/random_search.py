"""Uniform random search within the ranges."""

from dataclasses import dataclass

import torch
from pydantic import PositiveInt
from torch import Tensor

from methods.base import Method
from methods.task import Task, calls_per_example

BATCH = 4096
"""About this many points are simulated together."""


@dataclass(frozen=True, kw_only=True)
class RandomSearch(Method):
    """The best of many random points, and then BFGS.

    Parameters
    ----------
    refine : bool, default True
        Whether BFGS refines the result.
    samples : int, optional
        The points per example. The default is half of the budget, or 100 per parameter without one.
    """

    name = "random-search"

    refine: bool = True
    samples: PositiveInt | None = None

    def solve(self, task: Task) -> Tensor:
        samples = self.samples or calls_per_example(task, share=0.5, otherwise=100 * task.d)
        task.loss(task.start)
        for rounds in torch.arange(samples).split(max(1, BATCH // task.n)):
            unit = torch.rand(len(rounds) * task.n, task.d, generator=task.rng, dtype=torch.float64).to(task.low)
            task.loss(task.low + unit * (task.high - task.low), list(range(task.n)) * len(rounds))
        return task.best_x
