"""The steps of `auto`, in order, and how its calls are divided among them."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor

from methods.auto.learning import learn_if_it_pays
from methods.auto.search import Search
from methods.auto.single_example import SingleExample
from methods.descent.confinement import ConfinableMethod
from methods.descent.scaled_task import ScaledTask
from methods.task import Task

MIN_EXAMPLES_FOR_ALLOWANCE = 8
"""The default allowance counts at least this many examples, since a small set has few easy ones that leave calls."""
PILOT_SIZES = 4, 16
"""The search begins with an eighth of the examples, within these limits. They show how hard the set is."""
PILOT_SHARE = 0.45
"""Up to this share of their calls is spent on restarts before a network is tried, and before the others are started."""


@dataclass(frozen=True)
class Auto(ConfinableMethod):
    """Descents, and restarts for the examples that may not be solved yet. On a hard problem it learns where to start.

    This is a multistart method around the descent of `gauss-newton`. It measures which restart strategies lower the
    losses, and which kinds of example they still improve, and divides its calls accordingly. If many examples stay
    unsolved, it tries a network that proposes starts, and trains it in full only if the trial succeeds.

    Parameters
    ----------
    calls : int, optional
        The calls that it may spend per example, on average. The default is the budget. Without a budget, it is
        between 250 and 400 for each parameter, and at least 300.
    confine : bool, default False
        Whether the ranges are hard bounds. Otherwise restarts may leave them by 15%, and the final descent by any
        distance. `jpobench.solve` sets it to True unless it is given.
    share : bool, default True
        False solves each example as a set of one, with an equal share of the calls. That is the control for what
        solving jointly is worth, and it is far slower.
    refine : bool, default False
        Whether BFGS goes on from the result.
    """

    name = "auto"
    version = 3

    calls: PositiveInt | None = None
    confine: bool = False
    share: bool = True

    def solve(self, task: Task) -> Tensor:
        allowance = self._allowance(task)
        parts = [task] if self.share else [SingleExample(task, example) for example in range(task.n)]
        return torch.cat([self._solve_within(part, allowance // len(parts)) for part in parts])

    def _solve_within(self, task: Task, calls: float) -> Tensor:
        with np.errstate(all="ignore"), task.limit(calls):
            return _search(ScaledTask(task, self.confine))
        return task.best_x  # the final descent ran out of calls

    def _allowance(self, task: Task) -> float:
        if self.calls is not None:
            return min(task.calls_left, self.calls * task.n)
        if math.isfinite(task.calls_left):
            return task.calls_left
        per_parameter = min(max(33 * task.d, 250), 400)
        return max(300, per_parameter * task.d) * max(task.n, MIN_EXAMPLES_FOR_ALLOWANCE)


def _search(scaled: ScaledTask) -> Tensor:
    task = scaled.task
    pilot, rest = map(np.sort, np.split(scaled.rng.permutation(task.n), [np.clip(task.n // 8, *PILOT_SIZES)]))
    search = Search(scaled)
    pilot_calls = task.calls_left * len(pilot) / task.n
    with task.limit(pilot_calls):
        search.start(pilot, thorough=True)
    first_loss = search.incumbents.loss[pilot]
    search.run(PILOT_SHARE * pilot_calls, until=lambda: len(rest) > 0 and search.allocation.looks_easy())
    # Where restarts replace most first descents, those are not worth Gauss-Newton and full precision.
    starts_are_good = (search.incumbents.loss[pilot] < 0.99 * first_loss).mean() <= 0.5
    learn_if_it_pays(search)
    search.start(rest, thorough=bool(starts_are_good))
    search.run()
    return search.final_descent()
