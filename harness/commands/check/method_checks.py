"""The contract of a method, tried on small built-in problems."""

import torch

from harness.cell.examples import seed_global_generators
from harness.cell.measure import Measurement, measure
from harness.commands.check.base import Check, require
from methods.base import Method
from methods.machinery.stages import run_stages
from methods.task import Task
from problems.catalog import get
from problems.robotic_arm import RoboticArm

BUDGET = 300
"""A method gets this many calls per example, so that a long one is checked quickly."""


class _SinglePrecisionArm(RoboticArm):
    @property
    def dtype(self) -> torch.dtype:
        return torch.float32


def method_checks(method: Method) -> list[Check]:
    def solved(name: str, n: int, budget: int | None = BUDGET) -> Measurement:
        return measure(_SinglePrecisionArm() if name == "float32" else get(name), method, n=n, seed=0, budget=budget)

    def returns() -> None:
        # A method that the budget cuts short never returns, so it then gets a far larger one.
        if solved("robotic-arm", 3).cell["exhausted"]:
            solved("robotic-arm", 3, budget=100 * BUDGET)

    def is_stateless(name: str, n: int) -> None:
        first, second = (solved(name, n).cell["forward_calls"] for _ in range(2))
        require(
            first == second,
            f"It made {first} calls in its first run and {second} in its second. Each cell must pay for all that it "
            "uses, so keep no table or network between runs.",
        )

    def repeats() -> None:
        problem, points = get("robotic-arm"), []
        for global_seed in (1, 2):
            seed_global_generators(global_seed)
            points.append(run_stages(method, Task(problem, problem.sample(3, 0), budget=BUDGET)).fit_x)
        require(
            torch.equal(*points),
            "Two runs with one seed differ. Draw from task.rng, as in torch.rand(..., generator=task.rng); "
            "seed other libraries with task.draw_seed() or example.seed; and keep nothing between runs.",
        )

    return [
        Check("it returns finite points of shape (n, d)", returns, essential=True),
        Check("the same seed gives the same result", repeats),
        Check("it works for N=1", lambda: solved("robotic-arm", 1)),
        Check("it works with one parameter and a long target (wave-packet)", lambda: is_stateless("wave-packet", 4)),
        Check("it works with a context and zero gradients (billiards)", lambda: is_stateless("billiards", 16)),
        Check("it works in float32", lambda: solved("float32", 3)),
        Check("it works under a budget of 3 calls", lambda: solved("robotic-arm", 3, budget=3)),
    ]
