"""The stopping rule, which decides for each example whether it needs more restarts."""

import numpy as np

from methods.descent.scaled_task import ScaledTask
from methods.machinery.meter import to_numpy

CONFIRMATIONS = 3
"""An inexact best loss is confirmed once this many descents have ended at it."""
OUTLIER_CONFIRMATIONS = 12
"""This many are needed if the loss is an outlier among the examples, or if the examples may not be compared."""


class StoppingRule:
    """An example is finished if its fit is exact, or if the caller has marked it as `accepted`."""

    def __init__(self, scaled: ScaledTask, sharing: bool) -> None:
        self._task = task = scaled.task
        self._sharing, self.tolerance = sharing, scaled.eps**0.5 / 3
        self.confirmations, self.accepted = np.zeros(task.n), np.zeros(task.n, bool)
        self._exact_loss = np.full(task.n, -np.inf)
        start_loss = to_numpy(task.loss(task.start))
        if task.least_squares:
            energy = to_numpy(task.target.reshape(task.n, -1).norm(dim=1)) ** 2
            scale = np.where(energy > 0, np.minimum(energy, start_loss), np.nan_to_num(start_loss, posinf=0))
            self._exact_loss = scaled.eps**1.25 * scale

    @property
    def best_loss(self) -> np.ndarray:
        return to_numpy(self._task.best_loss)

    @property
    def exact(self) -> np.ndarray:
        """Flag the examples whose residual is zero to rounding, which proves a global minimum."""
        return self.best_loss <= self._exact_loss

    @property
    def unfinished(self) -> np.ndarray:
        return np.flatnonzero(~self.exact & ~self.accepted)

    def improves(self, loss: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Tell whether `loss` is below `other` by more than two descents to the same minimum would differ."""
        return loss + 30 * self.tolerance * np.abs(loss) < other

    def record(self, index: np.ndarray, end_loss: np.ndarray, previous_best: np.ndarray) -> None:
        """Count the descents that ended at their example's best loss. An improvement resets the count."""
        best = self.best_loss
        self.confirmations[self.improves(best, previous_best)] = 0
        np.add.at(self.confirmations, index, ~self.improves(best[index], end_loss))

    def to_restart(self, accept_confirmed: bool) -> np.ndarray:
        """Return the unfinished examples, ordered by fewest confirmations and then by highest loss.

        `accept_confirmed` leaves out those with a confirmed loss, unless exact fits show the data to be free of noise.
        """
        loss, index = self.best_loss, self.unfinished
        if accept_confirmed and not self._sharing:
            index = index[self.confirmations[index] < OUTLIER_CONFIRMATIONS]
        elif accept_confirmed and self.exact.mean() < 0.1:
            low, typical = np.quantile(loss, [0.1, 0.3], method="lower")
            ordinary = loss[index] <= typical + 4 * (typical - low)
            index = index[self.confirmations[index] < np.where(ordinary, CONFIRMATIONS, OUTLIER_CONFIRMATIONS)]
        return index[np.lexsort((-loss[index], self.confirmations[index]))]
