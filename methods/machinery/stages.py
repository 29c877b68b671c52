"""The two stages of a run within its budget: the method's fit, then the refinement."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from methods.base import Method
from methods.bfgs import BFGS
from methods.machinery.clock import Clock
from methods.machinery.history import Checkpoint, is_level
from methods.machinery.meter import OutOfCalls, to_numpy
from methods.task import Task, meter_of

REFINEMENT_CALLS = 40
"""This many calls per example are reserved for the refinement, but never more than half of the budget."""

Refinement = Callable[[Task, Tensor], Tensor]
"""A refinement goes on from a method's points (n, d), and returns better ones."""


@dataclass(frozen=True)
class Outcome:
    start_loss: Tensor
    fit_x: Tensor
    fit_loss: Tensor
    x: Tensor
    loss: Tensor
    fit_seconds: float
    refine_seconds: float
    phases: dict[str, float]
    forward_calls: int
    gradient_calls: int
    refine_calls: int
    diverged_calls: int
    nonfinite_gradients: int
    refined: bool
    exhausted: bool
    checkpoints: list[Checkpoint]


def run_stages(method: Method, task: Task, refinement: Refinement | None = None) -> Outcome:
    """Run both stages on a fresh task, and measure everything that a benchmark records.

    A given `refinement` always runs. Otherwise BFGS does, if the method asks for it.
    """
    meter = meter_of(task)
    refine = refinement or (BFGS().descend if method.refine else None)
    clock = meter.clock = Clock(task.low.device)

    def score(x: Tensor) -> Tensor:
        meter.advance()
        return meter.score(x)

    fit_x, exhausted = _fit(method, task)
    first_x = meter.history.first_x.copy()  # this flushes pending GPU results while the fit is still timed
    fit_seconds, fit_calls = clock.read(), task.calls
    fit_loss = score(fit_x)

    x, loss, refine_seconds = fit_x, fit_loss, 0.0
    if refine:
        meter.history.begin_stage("refine")
        began = clock.read()
        x, cut_short = _run_limited(task, math.inf, lambda: refine(task, fit_x))
        # A given refinement is meant to use up the budget, which therefore does not cut it short.
        refine_seconds, exhausted = clock.read() - began, exhausted or (cut_short and not refinement)
        with clock.paused():
            # The budget may have ended before the refinement evaluated its start.
            improved = meter.objective.evaluate(x).loss < fit_loss
            x = torch.where(improved[:, None], x, fit_x)
        loss = score(x)

    return Outcome(
        start_loss=meter.objective.evaluate(torch.tensor(first_x).to(task.low)).loss,
        fit_x=fit_x,
        fit_loss=fit_loss,
        x=x,
        loss=loss,
        fit_seconds=fit_seconds,
        refine_seconds=refine_seconds,
        phases=dict(clock.phases),
        forward_calls=task.calls,
        gradient_calls=meter.gradient_calls,
        refine_calls=task.calls - fit_calls,
        diverged_calls=meter.history.diverged_calls,
        nonfinite_gradients=int(meter.nonfinite_gradients),
        refined=refine is not None,
        exhausted=exhausted,
        checkpoints=meter.history.checkpoints,
    )


def run_unmeasured(method: Method, task: Task) -> None:
    """Run both stages without any uncounted simulation. The result is the task's best points."""
    history = meter_of(task).history
    history.keeps_curves = False
    x, _ = _fit(method, task)
    with suppress(OutOfCalls):
        if method.refine:
            BFGS().descend(task, x)
        else:
            unscored = (x != task.best_x).any(1) | task.best_loss.isinf()
            loss, rows = to_numpy(task.loss(x[unscored], unscored)), np.flatnonzero(to_numpy(unscored))
            # The method's own point is preferred to one whose loss is lower only by rounding.
            preferred = is_level(loss, meter_of(task).history.best_loss[rows], torch.finfo(x.dtype).eps)
            history.best_x[rows[preferred]], history.best_loss[rows[preferred]] = (
                to_numpy(x)[rows[preferred]],
                loss[preferred],
            )


def _fit(method: Method, task: Task) -> tuple[Tensor, bool]:
    allowed = task.calls_left
    if method.refine and math.isfinite(allowed):
        allowed -= min(REFINEMENT_CALLS * task.n, allowed // 2)
    return _run_limited(task, allowed, lambda: _checked(method.solve(task), method, task))


def _run_limited(task: Task, calls: float, stage: Callable[[], Tensor]) -> tuple[Tensor, bool]:
    """Return the stage's points and False, or the best points so far and True if it runs out of calls."""
    with suppress(OutOfCalls), task.limit(calls):
        return meter_of(task).objective.project(stage()), False
    return task.best_x, True


def _checked(returned: object, method: Method, task: Task) -> Tensor:
    wanted = f"a tensor of shape ({task.n}, {task.d})"
    if not isinstance(returned, Tensor | np.ndarray):
        raise TypeError(f"{method.name}: solve() must return {wanted}, not {type(returned).__name__}")
    x = returned.detach() if isinstance(returned, Tensor) else torch.from_numpy(returned.copy())
    if x.shape != (task.n, task.d):
        raise ValueError(f"{method.name}: solve() must return {wanted}, not shape {tuple(x.shape)}")
    x = x.to(task.low).clone(memory_format=torch.contiguous_format)
    not_finite = (~x.isfinite().all(1)).nonzero().flatten().tolist()
    if not_finite:
        raise ValueError(
            f"{method.name}: solve() returned NaN or infinity for {len(not_finite)} of {task.n} examples, "
            f"first for example {not_finite[0]}; task.best_x is always finite"
        )
    return x
