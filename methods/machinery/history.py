"""The history of a run: each example's first, latest and best point, and a subsampled learning curve."""

import math
from dataclasses import dataclass

import numpy as np

from methods.machinery.improvements import Improvements

TRACKED_EXAMPLES = 4
"""A checkpoint keeps the estimates of this many examples."""
CHECKPOINT_GROWTH = 1.3
"""The steps at which a stage has checkpoints grow geometrically, by this factor."""


@dataclass(frozen=True)
class Checkpoint:
    stage: str
    step: int
    calls: int
    seconds: float
    loss_q10: float
    loss_median: float
    loss_q90: float
    loss_mean: float
    best_median: float
    estimates: np.ndarray


def quantiles(losses: np.ndarray, levels: list[float]) -> list[float]:
    """Return linearly interpolated quantiles. Unlike NumPy's, they are not NaN next to an infinite loss."""
    ordered, position = np.sort(losses), np.array(levels) * (len(losses) - 1)
    below, above = ordered[np.floor(position).astype(int)], ordered[np.ceil(position).astype(int)]
    with np.errstate(invalid="ignore"):
        return np.where(below == above, below, below + (above - below) * (position % 1)).tolist()


def lowest_rows(index: np.ndarray, loss: np.ndarray) -> np.ndarray:
    """Return, for each distinct entry of `index`, in ascending order, the first row with its lowest loss."""
    order = np.lexsort((loss, index))
    ordered, is_first = index[order], np.ones(len(index), bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    return order[is_first]


def is_level(loss: np.ndarray, lowest: np.ndarray, eps: float) -> np.ndarray:
    """Return whether each loss exceeds `lowest` by no more than the rounding error of a simulation."""
    return np.isfinite(loss) & (loss <= lowest + eps ** (2 / 3) * np.abs(lowest))


class History:
    def __init__(self, start: np.ndarray) -> None:
        self.first_x, self.latest_x, self.best_x = start.copy(), start.copy(), start.copy()
        self.latest_loss, self.best_loss, self._curve_best = np.full((3, len(start)), np.inf)
        self.checkpoints: list[Checkpoint] = []
        self._seen = np.zeros(len(start), dtype=bool)
        self._step = self.diverged_calls = 0
        self.keeps_curves = True
        self.improvements: Improvements | None = None
        self.begin_stage("fit")

    def begin_stage(self, stage: str) -> None:
        self._stage, self._stage_origin, self._next_checkpoint = stage, self._step, 1

    def advance(self) -> bool:
        """Count a step, and return whether a checkpoint is due."""
        self._step += 1
        return self.keeps_curves and self._step - self._stage_origin >= self._next_checkpoint

    def record_estimates(self, x: np.ndarray, loss: np.ndarray, index: np.ndarray) -> None:
        """Record points for the learning curve only. `index` must hold no example twice."""
        new = ~self._seen[index]
        self.first_x[index[new]] = x[new]
        self._seen[index] = True
        self.latest_x[index], self.latest_loss[index] = x, loss
        self._curve_best[index] = np.minimum(self._curve_best[index], loss)

    def record_evaluations(self, x: np.ndarray, loss: np.ndarray, index: np.ndarray, calls: int) -> None:
        """Record points that the method simulated, after `calls` earlier calls. They can become its best points."""
        self.diverged_calls += int(np.count_nonzero(loss == np.inf))
        rows = lowest_rows(index, loss)
        x, loss, index = x[rows], loss[rows], index[rows]
        self.record_estimates(x, loss, index)
        better = loss < self.best_loss[index]
        self.best_x[index[better]], self.best_loss[index[better]] = x[better], loss[better]
        if self.improvements and better.any():
            self.improvements.note(index[better], calls + 1 + rows[better], loss[better])

    def checkpoint(self, calls: int, seconds: float) -> None:
        latest = self.latest_loss[self._seen]
        q10, median, q90 = quantiles(latest, [0.1, 0.5, 0.9])
        (best,) = quantiles(self._curve_best[self._seen], [0.5])
        with np.errstate(over="ignore"):
            mean = float(latest.mean())
        estimates = self.latest_x[:TRACKED_EXAMPLES].copy()
        self.checkpoints.append(
            Checkpoint(self._stage, self._step, calls, seconds, q10, median, q90, mean, best, estimates)
        )
        self._next_checkpoint = math.ceil((self._step - self._stage_origin) * CHECKPOINT_GROWTH)
