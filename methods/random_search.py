"""Uniform random points within the ranges. The refinement goes on from the best."""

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
    """The best of many random points, and then BFGS."""

    name = "random-search"

    refine: bool = True
    samples: PositiveInt | None = None
    """Per example. By default half of the budget, or else 100 for each parameter."""

    def solve(self, task: Task) -> Tensor:
        samples = self.samples or calls_per_example(task, share=0.5, otherwise=100 * task.d)
        task.loss(task.start)
        for rounds in torch.arange(samples).split(max(1, BATCH // task.n)):
            share = torch.rand(len(rounds) * task.n, task.d, generator=task.rng, dtype=torch.float64).to(task.low)
            task.loss(task.low + share * (task.high - task.low), list(range(task.n)) * len(rounds))
        return task.best_x
