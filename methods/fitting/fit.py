"""Running a fit: each attempt reparameterises it, runs the method, keeps the improvements and judges them."""

import math
from contextlib import nullcontext
from dataclasses import fields, replace

import numpy as np
import torch

from methods.base import Method
from methods.fitting.bounds import Box
from methods.fitting.budget import method_allowance, ran_out_of_calls
from methods.fitting.covariance import covariance_of
from methods.fitting.data import Data
from methods.fitting.model import Model
from methods.fitting.progress import showing_progress
from methods.fitting.reparameterisation import Reparameterisation
from methods.fitting.retries import Attempt, attempts
from methods.fitting.state import FitState
from methods.fitting.verdicts import OUT_OF_CALLS, STUCK
from methods.fitting.warning import warning_text
from methods.machinery.meter import to_numpy
from methods.machinery.stages import run_unmeasured
from methods.task import Task, meter_of


def confined(method: Method) -> Method:
    """Return the method with hard bounds, if it has the option `confine` and that was left at its default."""
    defaults = {option.name: option.default for option in fields(method)}
    if "confine" not in defaults or getattr(method, "confine_given", False):
        return method
    return replace(method, confine=True) if method.confine == defaults["confine"] else method  # type: ignore


class Fit(FitState):
    def __init__(self, model: Model, data: Data, box: Box, method: Method, budget: int | None) -> None:
        super().__init__(model, data, box, budget)
        self.method = method
        self.trained: tuple[Task, Reparameterisation] | None = None
        """If an attempt trained a network, these are its task and its reparameterisation."""

    @np.errstate(all="ignore")
    def run(self, seed: int, progress: bool) -> None:
        for attempt in attempts(self):
            self._run_attempt(attempt, seed, progress)
            if self.trained:
                break

    def _run_attempt(self, attempt: Attempt, seed: int, progress: bool) -> None:
        rows, loss_scale, hard_bounds = attempt.rows, attempt.data_scale**2, getattr(self.method, "confine", False)
        data = self.data if len(rows) == len(self.data) else self.data.rows(rows)
        scaled = Reparameterisation(self.model, data, attempt.ranges, attempt.data_scale, hard_bounds)
        if scaled.dimensions == 0:
            self.judge(self.evaluate(rows), STUCK)
            return

        task = scaled.task(seed)
        allowance = method_allowance(self, task, attempt.budget_share)
        with (
            showing_progress(self.method.name, task, loss_scale) if progress else nullcontext(),
            torch.enable_grad(),
            task.limit(allowance),
        ):
            run_unmeasured(self.method, task)
        if task.network is not None:
            self.trained = task, scaled

        x, loss = to_numpy(scaled.to_physical(task.best_x)), meter_of(task).history.best_loss * loss_scale
        better = loss < self.loss[rows]
        self.x[rows[better]], self.loss[rows[better]] = x[better], loss[better]
        # An example with no finite loss may have diverged, or may never have been simulated.
        changed = np.union1d(rows[better], self.evaluate(rows[np.isinf(self.loss[rows])]))
        self.judge(changed, OUT_OF_CALLS if ran_out_of_calls(self.method, task, allowance) else STUCK)

    def covariance(self, absolute_sigma: bool, call_limit: float = math.inf) -> np.ndarray:
        return covariance_of(self, absolute_sigma, call_limit)

    def complaint(self) -> str:
        return warning_text(self, self.method.name)
