"""The steps of `auto`, in order."""

import math
from dataclasses import dataclass

import numpy as np
from pydantic import PositiveInt
from torch import Tensor

from methods.auto.learning import Proposals
from methods.auto.search import Search
from methods.auto.triage import descend_once, is_hard
from methods.base import Method
from methods.descent.space import Landscape
from methods.task import Task

SMALLEST_SET = 8
"""Fewer examples still get the calls of this many, since they have no easy ones to save on."""
SEARCH_SHARE, HARD_SEARCH_SHARE = 0.94, 0.98
"""Of the allowance. The rest is kept back for the last descent."""
LAST_STEPS = 5
"""Of a small allowance, more is kept back: enough for this many steps with measured curvature."""
EXPLORING_SHARE = 0.6
"""Of the calls left after the first descents. The rest is kept back for roaming."""


@dataclass(frozen=True)
class Auto(Method):
    """Descents and restarts, with the calls spent where doubt remains. On a hard problem it learns where to start."""

    name = "auto"
    version = 2

    calls: PositiveInt | None = None
    """The allowance per example, on average. By default the budget, or else from 300 to 400 d."""
    confine: bool = False
    """Whether the ranges are hard bounds. Otherwise descents may leave them."""
    share: bool = True
    """Whether examples help each other, with their simulations, solutions, experience and spare calls."""

    def solve(self, task: Task) -> Tensor:
        allowance = task.calls_left
        if self.calls is not None:
            allowance = min(allowance, self.calls * task.n)
        elif math.isinf(allowance):
            allowance = max(300, 250 * task.d, min(33 * task.d, 400) * task.d) * max(task.n, SMALLEST_SET)
        with np.errstate(all="ignore"), task.limit(allowance):
            search = Search(Landscape.of(task, self.confine), self.share)
            hard = False
            with task.limit(SEARCH_SHARE * allowance):
                if not (hard := is_hard(search)):
                    lacking = LAST_STEPS * (task.d + 2) * task.n - (1 - SEARCH_SHARE) * allowance
                    with task.limit(task.calls_left - float(np.clip(lacking, 0, task.calls_left / 4))):
                        _search(search)
            if hard:
                with task.limit(HARD_SEARCH_SHARE * task.calls_left):
                    search.take_as_hard(Proposals(search.landscape) if self.share else None)
                    search.explore()
            return search.polish()
        return task.best_x


def _search(search: Search) -> None:
    descend_once(search)
    with search.task.limit(EXPLORING_SHARE * search.task.calls_left):
        search.explore()
    search.roam()
    search.explore()  # with what a smooth landscape has left over
