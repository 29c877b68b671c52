"""How a fit's budget is divided between the method and the checks of its answers."""

import math
from dataclasses import dataclass

from methods.base import Method
from methods.fitting.state import FitState
from methods.task import Task

RESERVED_SHARE = 0.1
"""This share of the calls is kept for the verdicts and for confirming, within the limits below."""
MAX_RESERVED_VERDICTS = 10
"""The reserve pays for at least one plain verdict on each example, and for at most this many."""


@dataclass(frozen=True)
class Allowance:
    """What an attempt may spend."""

    simulations: float
    calls_per_gradient: int
    """The task is charged this many calls for a point with its gradient, and one for any other point."""
    task_calls: float

    def is_used_up(self, task: Task) -> bool:
        return task.calls >= 0.98 * self.task_calls - task.d


def allowance_for(fit: FitState, method: Method, task: Task, share: float) -> Allowance:
    verdicts, left = (3 * task.d + 1 if fit.model.loss is None else 8 * task.d) * task.n, fit.calls_left
    if math.isfinite(left):
        reserve = min(max(verdicts, RESERVED_SHARE * left), MAX_RESERVED_VERDICTS * verdicts)
        left = max(0, int(share * (left - reserve if left >= 2 * verdicts else left)))
    own_limit = (getattr(method, "calls", None) or math.inf) * task.n
    # Finite differences count against the budget, but not against a method's own limit where that is the tighter one.
    cost = 1 if fit.model.differentiable or own_limit * (1 + task.d) <= left else 1 + task.d
    return Allowance(left, cost, min(left, own_limit))
