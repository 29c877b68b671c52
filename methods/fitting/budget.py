"""How a fit's budget is divided between the method and the verdicts."""

import math

from methods.base import Method
from methods.fitting.state import FitState
from methods.task import Task


def method_allowance(fit: FitState, task: Task, share: float) -> float:
    """Return the calls on `task` that an attempt may make. The verdicts' calls are reserved if there are enough."""
    for_verdicts = (3 * task.d + 1 if fit.model.loss is None else 8 * task.d) * task.n
    allowance = share * (fit.calls_left - for_verdicts if fit.calls_left >= 2 * for_verdicts else fit.calls_left)
    if math.isinf(allowance):
        return allowance
    # With finite differences, a call on the task may be a gradient, which simulates 1 + d points.
    return max(0, allowance // (1 if fit.model.differentiable else 1 + task.d))


def ran_out_of_calls(method: Method, task: Task, allowance: float) -> bool:
    """Tell whether the method used nearly all of its allowance, or of its own option `calls`."""
    own_limit = (getattr(method, "calls", None) or math.inf) * task.n
    return task.calls >= 0.98 * min(allowance, own_limit) - task.d
