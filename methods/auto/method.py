"""The steps of `auto`, in order, and how its calls are divided among them."""

import math
from dataclasses import dataclass

import numpy as np
from pydantic import PositiveInt
from torch import Tensor

from methods.auto.difficulty import first_descents, is_hard
from methods.auto.learning import LearnedStarts
from methods.auto.search import Search
from methods.descent.confinement import ConfinableMethod
from methods.descent.scaled_task import ScaledTask
from methods.task import Task

MIN_EXAMPLES_FOR_ALLOWANCE = 8
"""The default allowance counts at least this many examples, since a small set has few easy ones that leave calls."""
SEARCH_SHARE, HARD_SEARCH_SHARE = 0.94, 0.98
"""The search may use this share of the calls, on an ordinary and on a hard set. The final descent gets the rest."""
MIN_FINAL_STEPS = 5
"""If the rest would not pay for this many Gauss-Newton steps, the search gives up to a quarter of its calls."""
RESTART_SHARE = 0.6
"""Restarts may use this share of the calls that the first descents leave. Basin hopping gets the rest."""


@dataclass(frozen=True)
class Auto(ConfinableMethod):
    """Descents, and restarts for the examples that may not be solved yet. On a hard problem it learns where to start.

    This is a multistart method around the descent of `gauss-newton`. It first classifies the set by a sample of its
    examples. An easy set gets one descent for most examples. An ordinary set gets rounds of restarts, from strategies
    that are chosen by their success, and then basin hopping. A hard set gets many short descents, from starts that a
    mixture density network proposes. A final descent takes each example to full precision.

    Parameters
    ----------
    calls : int, optional
        The calls that it may spend per example, on average. The default is the budget. Without a budget, it is
        between 250 and 400 for each parameter, and at least 300.
    confine : bool, default False
        Whether the ranges are hard bounds. Otherwise restarts may leave them by 15%, and the final descent by any
        distance. `jpobench.solve` sets it to True unless it is given.
    share : bool, default True
        Whether the examples share simulations, solutions, the network, the strategies' statistics and spare calls.
    refine : bool, default False
        Whether BFGS goes on from the result.
    """

    name = "auto"
    version = 2

    calls: PositiveInt | None = None
    confine: bool = False
    share: bool = True

    def solve(self, task: Task) -> Tensor:
        allowance = self._allowance(task)
        with np.errstate(all="ignore"), task.limit(allowance):
            search = Search(ScaledTask(task, self.confine), self.share)
            hard = False  # `task.limit` leaves its block silently when the block's calls run out
            with task.limit(SEARCH_SHARE * allowance):
                hard = is_hard(search)
                if not hard:
                    _search_ordinary_set(search, allowance)
            if hard:
                with task.limit(HARD_SEARCH_SHARE * task.calls_left):
                    search.switch_to_hard(LearnedStarts(search.scaled) if self.share else None)
                    search.run_rounds()
            return search.final_descent()
        return task.best_x  # the final descent ran out of calls

    def _allowance(self, task: Task) -> float:
        if self.calls is not None:
            return min(task.calls_left, self.calls * task.n)
        if math.isfinite(task.calls_left):
            return task.calls_left
        per_parameter = min(max(33 * task.d, 250), 400)
        return max(300, per_parameter * task.d) * max(task.n, MIN_EXAMPLES_FOR_ALLOWANCE)


def _search_ordinary_set(search: Search, allowance: float) -> None:
    task = search.task
    # A Gauss-Newton step costs d + 1 calls for the Jacobian, and one for the trial point.
    shortfall = MIN_FINAL_STEPS * (task.d + 2) * task.n - (1 - SEARCH_SHARE) * allowance
    with task.limit(task.calls_left - float(np.clip(shortfall, 0, task.calls_left / 4))):
        first_descents(search)
        with task.limit(RESTART_SHARE * task.calls_left):
            search.run_rounds()
        search.basin_hopping()
        search.run_rounds()  # basin hopping ends early on a smooth loss, and leaves calls over
