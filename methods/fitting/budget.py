"""How a fit's budget is divided between the method and the checks of its answers."""

import math
from dataclasses import dataclass

import numpy as np

from methods.base import Method
from methods.fitting.state import FitState
from methods.task import Task

RESERVED_SHARES = (0.1, 0.15)
"""The cost of two verdicts is kept back to finish, judge and confirm, within these shares of the calls."""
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


def allowance_for_descent(fit: FitState, task: Task) -> Allowance:
    """Return what a finishing descent may spend: all but the calls for its verdicts."""
    left = max(0, fit.calls_left - (2.5 * task.d + 2) * task.n)
    return Allowance(left, 1 if fit.model.differentiable else 1 + task.d, left)


def allowance_for(fit: FitState, method: Method, task: Task, share: float) -> Allowance:
    verdicts, left = (3 * task.d + 1 if fit.model.loss is None else 8 * task.d) * task.n, fit.calls_left
    if math.isfinite(left):
        reserve = float(np.clip(2 * verdicts, RESERVED_SHARES[0] * left, RESERVED_SHARES[1] * left))
        reserve = min(max(verdicts, reserve), MAX_RESERVED_VERDICTS * verdicts)
        left = max(0, int(share * (left - reserve if left >= 2 * verdicts else left)))
    own_limit = (getattr(method, "calls", None) or math.inf) * task.n
    # Finite differences count against the budget, but not against a method's own limit where that is the tighter one.
    cost = 1 if fit.model.differentiable or own_limit * (1 + task.d) <= left else 1 + task.d
    return Allowance(left, cost, min(left, own_limit))
