from dataclasses import dataclass

import pytest
import torch

import methods
import problems
from methods.machinery.stages import run_stages
from problems import Draw, Parameter, Problem

torch.set_num_threads(1)


@dataclass(frozen=True)
class Ramp(Problem):
    """Easy and invertible: a line, sampled at `points` places, plus a known offset."""

    name = "ramp"
    parameters = (Parameter("slope", -1, 1), Parameter("level", 0, 200))
    chunk_size = 16

    points: int = 3
    explodes: bool = False

    def forward(self, x, context):
        t = torch.linspace(-1, 1, self.points, dtype=x.dtype, device=x.device)
        output = x[:, :1] * t + x[:, 1:] / 100 + context["offset"][:, None]
        if self.explodes:
            output = output * torch.where(context["offset"] > 0.15, torch.nan, 1.0)[:, None]
        return output

    def draw(self, rng):
        return Draw(self.draw_parameters(rng), {"offset": rng.uniform(-0.2, 0.2)})

    def observe(self, x, context, hidden):
        return Ramp(self.points).forward(x, context)


@pytest.fixture
def ramp():
    return Ramp


@pytest.fixture
def run():
    """run(problem, method, n, **options) -> (outcome, task, examples)"""

    def run(problem, method, n, *, seed=0, budget=None, **options):
        problem = problems.get(problem) if isinstance(problem, str) else problem
        method = methods.get(method, **options) if isinstance(method, str) else method
        examples = problem.sample(n, seed)
        task = methods.Task(problem, examples, seed=seed, budget=budget)
        return run_stages(method, task), task, examples

    return run
