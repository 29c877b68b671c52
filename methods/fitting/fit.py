"""Running a fit: each attempt reparameterises it, runs the method, keeps the improvements and judges them."""

from dataclasses import fields, replace

import numpy as np
import torch

from methods.base import Method
from methods.fitting.bounds import Box
from methods.fitting.budget import allowance_for, allowance_for_descent
from methods.fitting.data import Data
from methods.fitting.model import Model
from methods.fitting.noisy_descent import finish_noisy_fits
from methods.fitting.reparameterisation import Reparameterisation
from methods.fitting.retries import Attempt, attempts
from methods.fitting.search_ranges import ranges_around
from methods.fitting.state import FitState
from methods.fitting.verdicts import OUT_OF_CALLS, STUCK
from methods.machinery.meter import to_numpy
from methods.machinery.stages import run_unmeasured
from methods.task import Task, meter_of

MAX_DESCENTS = 3


def descent() -> Method:
    """Return the local method that goes on from points that are near a minimum already."""
    from methods.gauss_newton import GaussNewton  # `import methods` should not wait for its compiled kernels

    return GaussNewton(confine=True, max_iterations=500)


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
            changed, ran_out = self._run_method(attempt, seed)
            if ran_out and self._needs_finishing:
                changed = np.union1d(changed, self._descend(attempt, np.isfinite(self.loss)))
            self._judge(changed, OUT_OF_CALLS if ran_out else STUCK)
            unfinished = ~self.success & np.isfinite(self.loss) & (self._needs_finishing and not ran_out)
            for _ in range(MAX_DESCENTS):
                # A point where a gradient of zero hid a lower loss from the method is left by a descent too.
                self._judge(self._descend(attempt, unfinished | self.escape.any(1)), OUT_OF_CALLS if ran_out else STUCK)
                unfinished[:] = False
            if self.trained:
                break

    def losses_so_far(self) -> np.ndarray:
        """Return the lowest losses, including those of a running attempt. Another thread may call this."""
        loss = self.loss.copy()
        if running := self._running:
            attempt, task = running
            loss[attempt.rows] = np.minimum(loss[attempt.rows], _best_losses(attempt, task))
        return loss

    @property
    def _needs_finishing(self) -> bool:
        """Tell whether the method is the default one, whose search may leave too few calls for its last descent."""
        method = self.method
        return method.name == "auto" and getattr(method, "confine", False) and not getattr(method, "calls", None)

    def _judge(self, rows: np.ndarray, failure: str) -> None:
        if len(rows):
            self.judge(rows, failure)
            finish_noisy_fits(self, rows)

    def _descend(self, attempt: Attempt, flags: np.ndarray) -> np.ndarray:
        """Go on from the points of the attempt's flagged examples, and return those that have improved."""
        selected = flags[attempt.rows] & (self.box.width > 0).any()
        rows, data_scale = attempt.rows[selected], np.broadcast_to(attempt.data_scale, len(selected))[selected]
        if not len(rows):
            return rows
        # A longer step than the verdict's gives a slope that a descent can follow.
        ranges = ranges_around(self.box.rows(rows), self.x[rows] + 10 * self.escape[rows])
        self.escape[rows] = 0
        return self._run_method(Attempt(rows, ranges, data_scale, 1), 0, is_descent=True)[0]

    def _run_method(self, attempt: Attempt, seed: int, is_descent: bool = False) -> tuple[np.ndarray, bool]:
        """Run the method, or else `descent()`. Return the examples with new points, and whether the calls ran out."""
        rows, method = attempt.rows, descent() if is_descent else self.method
        data = self.data if len(rows) == len(self.data) else self.data.rows(rows)
        hard_bounds = getattr(method, "confine", False)
        scaled = Reparameterisation(self.model, data, attempt.ranges, attempt.data_scale, hard_bounds)
        if scaled.dimensions == 0:
            return self.evaluate(rows), False

        task = scaled.task(seed)
        if is_descent:
            allowance = allowance_for_descent(self, task)
        else:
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
        return np.union1d(rows[better], self.evaluate(rows[np.isinf(self.loss[rows])])), allowance.is_used_up(task)


def _best_losses(attempt: Attempt, task: Task) -> np.ndarray:
    return meter_of(task).history.best_loss * attempt.data_scale**2
