"""The state of a fit: each example's best point, loss and status."""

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
    is_success,
    judge_any_loss,
    judge_least_squares,
)

JACOBIAN_ENTRIES = 2**19
"""Examples are judged in blocks whose Jacobians have at most about this many entries."""


class FitState:
    """The arrays are NumPy's, and those of numbers are float64. `rows` always lists examples.

    The fit may go on until the model has made `last_call` calls. Every example has at least one sample.
    """

    def __init__(self, model: Model, data: Data, box: Box, last_call: float) -> None:
        self.model, self.last_call = model, last_call
        self.data, self.box = data.with_precision(model.dtype, model.input_dtype), box.with_precision(model.dtype)
        n, d = len(data), box.start.shape[1]
        self.x, self.loss = np.broadcast_to(self.box.start, (n, d)).copy(), np.full(n, np.inf)
        self.status, self.rank_deficient, self.exact = np.full(n, OUT_OF_CALLS), np.zeros(n, bool), np.zeros(n, bool)
        self.linear = Linearisation.empty(n, d)
        self.escape = np.zeros((n, d))
        """This is the latest `Verdict.escape` of each example."""
        self.model_noise = np.zeros(n)
        """This is the norm of the noise that was measured in each example's output, beyond its rounding."""
        self.too_noisy = np.zeros(n, dtype=bool)
        """It flags the examples whose model is too noisy for a minimum to be told."""

    @property
    def success(self) -> np.ndarray:
        return is_success(self.status)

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

    def move(self, rows: np.ndarray, x: np.ndarray, loss: np.ndarray) -> None:
        """Set new points. Until they are judged, their status says that the calls ran out."""
        self.status[rows], self.linear.loss[rows] = OUT_OF_CALLS, np.nan
        self.x[rows], self.loss[rows] = x, loss

    def evaluate(self, rows: np.ndarray) -> np.ndarray:
        """Compute the losses at x, and return the rows where they are finite. The caller must judge those."""
        for block, near in self.blocks(rows, self.last_call):
            loss = near.losses(np.zeros_like(near.x)[:, None], np.arange(len(block)))[:, 0]
            self.move(block, near.x, np.where(np.isfinite(loss), loss, np.inf))
            self.status[block[~np.isfinite(loss) & ~near.out_of_budget]] = DIVERGED
        return rows[np.isfinite(self.loss[rows])]

    def linearise(self, rows: np.ndarray, near: Neighbourhood) -> Linearisation:
        linear = linearise(near, self.model_noise[rows])
        self.linear.set_rows(rows, linear)
        return linear

    def judge(self, rows: np.ndarray, failure: str) -> None:
        """Set the status of these examples. Those that are not at a minimum get the status `failure`."""
        self.rank_deficient[rows] = self.exact[rows] = False
        self.escape[rows] = 0
        touches = ((self.x <= self.box.low) | (self.x >= self.box.high)) & (self.box.width > 0)
        on_bound = np.asarray(touches.any(1))
        if self.model.loss is None:
            exact = is_exact(self.data, self.loss, self.model.eps)[rows]
            self.status[rows[exact]] = np.where(on_bound[rows[exact]], AT_BOUND, CONVERGED)
            self.exact[rows], rows = exact, rows[~exact]
        for block, near in self.blocks(rows, self.last_call):
            if self.model.loss is None:
                verdict = judge_least_squares(near, self.linearise(block, near))
                minimum = verdict.minimum & self.loss_is_reproduced(block)
                self.escape[block] = verdict.escape
                on_bound[block] |= verdict.active_bound
                self.rank_deficient[block], self.exact[block] = verdict.rank_deficient, verdict.exact
            else:
                minimum = judge_any_loss(near, self.loss[block])
            status = np.where(minimum, np.where(on_bound[block], AT_BOUND, CONVERGED), failure)
            self.status[block] = np.where(near.out_of_budget, OUT_OF_CALLS, status)

    def loss_mismatch(self, rows: np.ndarray) -> np.ndarray:
        """Return by how much the linearisation's residual differs from the fit's, at least."""
        return np.abs(np.sqrt(2 * self.linear.loss[rows]) - np.sqrt(2 * self.loss[rows]))

    def loss_is_reproduced(self, rows: np.ndarray) -> np.ndarray:
        """Tell whether the linearisation found the same loss. It does not if the model is random or mixes its rows."""
        residual = np.sqrt(2 * self.loss[rows])
        tolerance = self.model.eps**0.4 * (residual + self.data.norms[rows]) + 1e-3 * residual
        return self.loss_mismatch(rows) <= tolerance + 4 * self.model_noise[rows]
