"""The state of a fit: each example's best point, loss and status."""

import math
from collections.abc import Iterator

import numpy as np

from methods.fitting.bounds import Box
from methods.fitting.data import Data
from methods.fitting.linearisation import Linearisation, linearise
from methods.fitting.model import Model
from methods.fitting.neighbourhood import Neighbourhood
from methods.fitting.verdicts import (
    AT_BOUND,
    CONVERGED,
    DIVERGED,
    OUT_OF_CALLS,
    is_exact,
    judge_any_loss,
    judge_least_squares,
)

JACOBIAN_ENTRIES = 2**19
"""Examples are judged in blocks whose Jacobians have at most about this many entries."""


class FitState:
    """The arrays are NumPy's, and those of numbers are float64. `rows` always lists examples."""

    def __init__(self, model: Model, data: Data, box: Box, budget: int | None) -> None:
        self.model, self.data, self.box = model, data.with_precision(model.dtype), box.with_precision(model.dtype)
        n, d = len(data), box.start.shape[1]
        self.last_call = math.inf if budget is None else budget * n
        self.x, self.loss = np.broadcast_to(self.box.start, (n, d)).copy(), np.full(n, np.inf)
        self.status, self.rank_deficient = np.full(n, OUT_OF_CALLS), np.zeros(n, dtype=bool)
        self.linear = Linearisation.empty(n, d)

    @property
    def success(self) -> np.ndarray:
        return (self.status == CONVERGED) | (self.status == AT_BOUND)

    @property
    def calls_left(self) -> float:
        return self.last_call - self.model.calls

    def neighbourhood(self, rows: np.ndarray, call_limit: float) -> Neighbourhood:
        return Neighbourhood(self.model, self.data.rows(rows), self.box.rows(rows), self.x[rows], call_limit)

    def blocks(self, rows: np.ndarray, call_limit: float) -> Iterator[tuple[np.ndarray, Neighbourhood]]:
        size = max(1, JACOBIAN_ENTRIES // (self.x.shape[1] * self.data.target[0].numel()))
        for first in range(0, len(rows), size):
            block = rows[first : first + size]
            yield block, self.neighbourhood(block, call_limit)

    def evaluate(self, rows: np.ndarray) -> np.ndarray:
        """Compute the losses at x, and return the rows where they are finite. The caller must judge those."""
        for block, near in self.blocks(rows, self.last_call):
            loss = near.losses(np.zeros_like(near.x)[:, None], np.arange(len(block)))[:, 0]
            self.loss[block] = np.where(np.isfinite(loss), loss, np.inf)
            self.status[block[~near.out_of_budget]] = DIVERGED
        return rows[np.isfinite(self.loss[rows])]

    def judge(self, rows: np.ndarray, failure: str) -> None:
        """Set the status of these examples. Those that are not at a minimum get the status `failure`."""
        self.linear.loss[rows], self.rank_deficient[rows] = np.nan, False
        on_bound = ((self.x <= self.box.low) | (self.x >= self.box.high)) & (self.box.width > 0)
        self.status[rows] = np.where(on_bound[rows].any(1), AT_BOUND, CONVERGED)
        if self.model.loss is None:
            rows = rows[~is_exact(self.data, self.loss, self.model.eps)[rows]]
        for block, near in self.blocks(rows, self.last_call):
            if self.model.loss is None:
                linear = linearise(near)
                self.linear.set_rows(block, linear)
                verdict = judge_least_squares(near, linear)
                minimum = verdict.minimum & self.loss_is_reproduced(block)
                self.status[block[verdict.active_bound]], self.rank_deficient[block] = AT_BOUND, verdict.rank_deficient
            else:
                minimum = judge_any_loss(near, self.loss[block])
            self.status[block[~minimum]] = failure
            self.status[block[near.out_of_budget]] = OUT_OF_CALLS

    def loss_is_reproduced(self, rows: np.ndarray) -> np.ndarray:
        """Tell whether the linearisation found the same loss. It does not if the model is random or mixes its rows."""
        first, again = np.sqrt(2 * self.loss[rows]), np.sqrt(2 * self.linear.loss[rows])
        return np.abs(again - first) <= self.model.eps**0.4 * (first + self.data.norms[rows]) + 1e-3 * first
