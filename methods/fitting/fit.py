"""Running a fit: each attempt reparameterises it, runs the method, keeps the improvements and judges them."""

from dataclasses import fields, replace

import numpy as np
import torch

from methods.base import Method
from methods.fitting.bounds import Box
from methods.fitting.budget import allowance_for
from methods.fitting.data import Data
from methods.fitting.model import Model
from methods.fitting.noisy_descent import finish_noisy_fits
from methods.fitting.reparameterisation import Reparameterisation
from methods.fitting.retries import Attempt, attempts
from methods.fitting.search_ranges import ranges_around
from methods.fitting.state import FitState
from methods.fitting.verdicts import OUT_OF_CALLS, STUCK
from methods.gauss_newton import GaussNewton
from methods.machinery.meter import to_numpy
from methods.machinery.stages import run_unmeasured
from methods.task import Task, meter_of

DESCENT = GaussNewton(confine=True, max_iterations=500)
"""This local method goes on from points that are near a minimum already."""
MAX_ESCAPES = 3


def confined(method: Method) -> Method:
    """Return the method with hard bounds, if it has the option `confine` and that was left at its default."""
    defaults = {option.name: option.default for option in fields(method)}
    if "confine" not in defaults or getattr(method, "confine_given", False):
        return method
    return replace(method, confine=True) if method.confine == defaults["confine"] else method  # type: ignore


class Fit(FitState):
    """A fit in which each example has its own parameters."""

    def __init__(self, model: Model, data: Data, box: Box, method: Method, last_call: float) -> None:
        super().__init__(model, data, box, last_call)
        self.method = method
        self.trained: tuple[Task, Reparameterisation] | None = None
        """If an attempt trained a network, these are its task and its reparameterisation."""
        self._running: tuple[Attempt, Task] | None = None

    def run(self, seed: int) -> None:
        """Fit and judge. If this is interrupted, the state still holds the best points so far."""
        for attempt in attempts(self):
            self._run_attempt(attempt, self.method, seed)
            self._leave_saddles(attempt, seed)
            if self.trained:
                break

    def losses_so_far(self) -> np.ndarray:
        """Return the lowest losses, including those of a running attempt. Another thread may call this."""
        loss = self.loss.copy()
        if running := self._running:
            attempt, task = running
            loss[attempt.rows] = np.minimum(loss[attempt.rows], _best_losses(attempt, task))
        return loss

    def _leave_saddles(self, attempt: Attempt, seed: int) -> None:
        """Descend from beside the points where a gradient of zero hid a lower loss from the method."""
        data_scale = np.broadcast_to(attempt.data_scale, len(attempt.rows))
        for _ in range(MAX_ESCAPES):
            escapes = self.escape[attempt.rows].any(1) & (self.calls_left > 0)
            if not escapes.any():
                return
            rows = attempt.rows[escapes]
            # A longer step than the verdict's gives a slope that a descent can follow.
            ranges = ranges_around(self.box.rows(rows), self.x[rows] + 10 * self.escape[rows])
            self.escape[rows] = 0
            self._run_attempt(Attempt(rows, ranges, data_scale[escapes], 1), DESCENT, seed)

    def _run_attempt(self, attempt: Attempt, method: Method, seed: int) -> None:
        rows, hard_bounds = attempt.rows, getattr(method, "confine", False)
        data = self.data if len(rows) == len(self.data) else self.data.rows(rows)
        scaled = Reparameterisation(self.model, data, attempt.ranges, attempt.data_scale, hard_bounds)
        if scaled.dimensions == 0:
            self.judge(self.evaluate(rows), STUCK)
            return

        task = scaled.task(seed)
        allowance = allowance_for(self, method, task, attempt.budget_share)
        scaled.limit(allowance.simulations, allowance.calls_per_gradient)
        self._running = attempt, task
        try:
            with torch.enable_grad(), task.limit(allowance.simulations):
                run_unmeasured(method, task)
        finally:
            x, loss = to_numpy(scaled.to_physical(task.best_x)), _best_losses(attempt, task)
            better = loss < self.loss[rows]
            self.move(rows[better], x[better], loss[better])
            self._running = None
        if task.network is not None:
            self.trained = task, scaled

        # An example with no finite loss may have diverged, or may never have been simulated.
        changed = np.union1d(rows[better], self.evaluate(rows[np.isinf(self.loss[rows])]))
        self.judge(changed, OUT_OF_CALLS if allowance.is_used_up(task) else STUCK)
        finish_noisy_fits(self, changed)


def _best_losses(attempt: Attempt, task: Task) -> np.ndarray:
    return meter_of(task).history.best_loss * attempt.data_scale**2
