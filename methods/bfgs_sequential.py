"""BFGS as a plain loop over the examples would run it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from methods.bfgs import BFGS
from methods.task import Task


@dataclass(frozen=True)
class SequentialBFGS(BFGS):
    """BFGS on one example after another, with no batching: the baseline's answers at a loop's speed.

    It has the options of `bfgs`: `refine`, `gtol` and `max_iterations`.
    """

    name = "bfgs-sequential"

    def solve(self, task: Task) -> Tensor:
        return torch.cat([self.descend(task, index=[example]) for example in range(task.n)])
