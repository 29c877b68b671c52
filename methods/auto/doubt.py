"""Which examples' best points can be believed."""

import numpy as np

from methods.descent.space import Landscape
from methods.machinery.meter import to_numpy

CONFIRMATIONS = 3
"""Descents that must end at an inexact best loss before it is believed."""
SUSPICIOUS_CONFIRMATIONS = 12
"""The same, for a loss that stands out from the others."""


class Doubt:
    def __init__(self, landscape: Landscape, sharing: bool) -> None:
        self._task = task = landscape.task
        self._sharing, self.tolerance = sharing, landscape.eps**0.5 / 3
        self.confirmations, self.settled = np.zeros(task.n), np.zeros(task.n, bool)
        self._rounding = np.full(task.n, -np.inf)
        start_loss = to_numpy(task.loss(task.start))
        if task.least_squares:
            size = to_numpy(task.target.reshape(task.n, -1).norm(dim=1)) ** 2
            scale = np.where(size > 0, np.minimum(size, start_loss), np.nan_to_num(start_loss, posinf=0))
            self._rounding = landscape.eps**1.25 * scale

    @property
    def loss(self) -> np.ndarray:
        return to_numpy(self._task.best_loss)

    @property
    def exact(self) -> np.ndarray:
        """Fitted to rounding, which is certain."""
        return self.loss <= self._rounding

    @property
    def open(self) -> np.ndarray:
        return np.flatnonzero(~self.exact & ~self.settled)

    def beats(self, loss: np.ndarray, other: np.ndarray) -> np.ndarray:
        """By more than two descents to one minimum would differ."""
        return loss + 30 * self.tolerance * np.abs(loss) < other

    def note(self, index: np.ndarray, ends: np.ndarray, before: np.ndarray) -> None:
        """Descents on these examples have ended at these losses. `before` is what `loss` was."""
        best = self.loss
        self.confirmations[self.beats(best, before)] = 0
        np.add.at(self.confirmations, index, ~self.beats(best[index], ends))

    def remaining(self, trusting: bool) -> np.ndarray:
        """The examples that deserve more calls, the most doubtful first.

        Where exact fits are rare, a loss that has been confirmed is taken as noise, but only when `trusting`.
        """
        loss, index = self.loss, self.open
        if trusting and not self._sharing:
            index = index[self.confirmations[index] < SUSPICIOUS_CONFIRMATIONS]
        elif trusting and self.exact.mean() < 0.1:
            low, typical = np.quantile(loss, [0.1, 0.3], method="lower")
            ordinary = loss[index] <= typical + 4 * (typical - low)
            index = index[self.confirmations[index] < np.where(ordinary, CONFIRMATIONS, SUSPICIOUS_CONFIRMATIONS)]
        return index[np.lexsort((-loss[index], self.confirmations[index]))]
