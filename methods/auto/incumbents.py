"""The examples that one search works on, with the best minimum found for each."""

import numpy as np

from methods.descent.local_search import exact_loss
from methods.descent.scaled_task import ScaledTask
from methods.machinery.history import lowest_rows
from methods.machinery.meter import to_numpy


class Incumbents:
    """An example's incumbent is the lowest point at which a descent has ended.

    Of two equally good minima the earlier one stays, because that is the one to which the user's start leads.
    """

    def __init__(self, scaled: ScaledTask) -> None:
        task = scaled.task
        self.tolerance = scaled.eps**0.5 / 3
        self.u, self.loss = scaled.to_unit(to_numpy(task.start)).clip(0, 1), np.full(task.n, np.inf)
        self.is_precise = np.zeros(task.n, bool)
        """Whether the descent went on to the simulator's precision."""
        self._exact_loss = exact_loss(scaled, largest_scale=to_numpy(task.loss(task.start)))

    @property
    def is_exact(self) -> np.ndarray:
        """Flag the examples whose residual is zero to rounding, which proves a global minimum."""
        return self.loss <= self._exact_loss

    def improves(self, loss: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Tell whether `loss` is below `other` by more than two descents to the same minimum would differ."""
        return loss + 30 * self.tolerance * np.abs(loss) < other

    def update(self, index: np.ndarray, u: np.ndarray, loss: np.ndarray) -> np.ndarray:
        """Take the ends of descents, and return the rows that have become incumbents."""
        rows = lowest_rows(index, loss)
        rows = rows[self.improves(loss[rows], self.loss[index[rows]])]
        self.u[index[rows]], self.loss[index[rows]], self.is_precise[index[rows]] = u[rows], loss[rows], False
        return rows
