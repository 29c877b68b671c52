"""The plug-in behind the folder `results`. An edit here makes its cells stale."""

import os
from dataclasses import dataclass

import torch
from helper import SHARE

import methods
from problems import Parameter, Problem


@dataclass(frozen=True)
class Decay(Problem):
    name = "decay"
    parameters = (Parameter("height", 1, 10), Parameter("rate", 0, 2))

    def forward(self, x, context):
        return x[:, :1] * torch.exp(-x[:, 1:] * torch.linspace(0, 5, 8, dtype=x.dtype))


@dataclass(frozen=True)
class Mine(methods.Method):
    name = "mine"
    steps: int = 5
    refine: bool = True

    def solve(self, task):
        task.loss(task.low + SHARE * (task.high - task.low).expand(task.n, -1))
        methods.get("gd", iterations=self.steps).solve(task)
        return task.best_x


class Flaky(methods.Method):
    name = "flaky"

    def solve(self, task):
        if task.d == 1 and "LICENCE_SERVER" not in os.environ:
            raise ConnectionError("no licence")
        return task.start
