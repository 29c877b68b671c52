"""The contract of a method, tried on small built-in problems."""

import torch

from harness.commands.check.findings import Check, disturb_global_generators, require
from methods.base import Method
from methods.machinery.stages import Outcome, run_stages
from methods.task import Task
from problems.catalog import get
from problems.robotic_arm import RoboticArm

BUDGET = 300
"""Calls per example, so that a long method is checked quickly."""


class _SinglePrecisionArm(RoboticArm):
    @property
    def dtype(self) -> torch.dtype:
        return torch.float32


def method_checks(method: Method) -> list[Check]:
    def solved(name: str, n: int, budget: int | None = BUDGET) -> Outcome:
        problem = _SinglePrecisionArm() if name == "float32" else get(name)
        return run_stages(method, Task(problem, problem.sample(n, 0), budget=budget))

    def returns() -> None:
        # A method that the budget cuts short never returns, so it gets a far larger one here.
        solved("robotic-arm", 3, budget=100 * BUDGET)

    def repeats() -> None:
        outcomes = []
        for disturbance in (1, 2):
            disturb_global_generators(disturbance)
            outcomes.append(solved("robotic-arm", 3))
        require(
            torch.equal(outcomes[0].fit_x, outcomes[1].fit_x),
            "Two runs with one seed differ. Draw from task.rng, as in torch.rand(..., generator=task.rng); "
            "seed other libraries with task.draw_seed() or example.seed; and keep nothing between runs.",
        )

    return [
        Check("it returns finite points of shape (n, d)", returns, essential=True),
        Check("the same seed gives the same result", repeats),
        Check("it works for N=1", lambda: solved("robotic-arm", 1)),
        Check("it works with one parameter and a long target (wave-packet)", lambda: solved("wave-packet", 4)),
        Check("it works with a context and zero gradients (billiards)", lambda: solved("billiards", 16)),
        Check("it works in float32", lambda: solved("float32", 3)),
        Check("it works under a budget of 3 calls", lambda: solved("robotic-arm", 3, budget=3)),
    ]
