"""The restart strategies. Each gives one start, in the coordinates of the unit cube, for each example in `index`."""

import math

import numpy as np
import torch

from methods.auto.screening import BATCH_SIZE, Screening, candidate_losses
from methods.auto.selection import Strategy
from methods.descent.scaled_task import ScaledTask
from methods.machinery.meter import to_numpy

MARGIN = 0.15
"""Restarts may go this far outside ranges that are not hard bounds, because noise can move a minimum there."""
MAX_DISPLACEMENTS = 64
"""This many of the latest successful displacements are kept for reuse."""
MAX_NEIGHBOUR_CANDIDATES = 2048
"""An example's nearest neighbours are sought among at most this many examples."""


class Strategies:
    def __init__(self, scaled: ScaledTask, sharing: bool) -> None:
        self._scaled, self._task, self._rng = scaled, scaled.task, scaled.rng
        self.screening = Screening(scaled, sharing)
        self.margin = 0.0 if scaled.confined else MARGIN
        self._displacements = np.zeros((0, self._task.d))
        self._neighbours = np.full((self._task.n, min(8, self._task.n - 1)), -1)

    def incumbents(self, index: np.ndarray) -> np.ndarray:
        return self._scaled.to_unit(to_numpy(self._task.best_x)[index])

    def record_displacements(self, displacements: np.ndarray) -> None:
        """Keep the vectors from former incumbents to the better minima that replaced them."""
        significant = displacements[np.abs(displacements).max(1) > 1e-3]
        self._displacements = np.concatenate([significant, self._displacements])[:MAX_DISPLACEMENTS]

    def initial_guess(self, index: np.ndarray) -> np.ndarray:
        return self._scaled.to_unit(to_numpy(self._task.start)[index]).clip(0, 1)

    def perturbed_guess(self, index: np.ndarray) -> np.ndarray:
        guess = self.initial_guess(index)
        return (guess + 0.03 * self._rng.normal(size=guess.shape)).clip(0, 1)

    def best_screened(self, index: np.ndarray) -> np.ndarray:
        return self.screening.pop_best(index)

    def quasi_random(self, index: np.ndarray) -> np.ndarray:
        """Take Sobol points unscreened, because the loss at a start can be a poor guide to the loss at the end."""
        return self.screening.sobol_points(len(index))

    def other_solution(self, index: np.ndarray) -> np.ndarray:
        """Take the best among the incumbents of four similar examples and four random ones."""
        if self._task.n == 1:
            return self.quasi_random(index)
        similar = self._rng.permuted(self._nearest_neighbours(index), axis=1)[:, :4]
        others = (index[:, None] + self._rng.integers(1, self._task.n, size=(len(index), 4))) % self._task.n
        return self._best_of(index, self.incumbents(np.hstack([similar, others])).clip(0, 1))

    def coordinate_scan(self, index: np.ndarray) -> np.ndarray:
        """Take the best of twelve points that differ from the incumbent in one random coordinate."""
        count, rows = 12, np.arange(len(index))
        points = self.incumbents(index)[:, None].clip(0, 1).repeat(count, 1)
        axis = self._rng.integers(points.shape[2], size=len(index))
        shifts = (np.arange(count) + 0.5 + self._rng.random((len(index), 1))) / (count + 1)
        points[rows, :, axis] = (points[rows, :, axis] + shifts) % 1
        return self._best_of(index, points)

    def small_perturbation(self, index: np.ndarray) -> np.ndarray:
        """Add Gaussian noise to the incumbent, with a log-uniform deviation from 0.2% to 3% of the cube's side."""
        return self._perturbed(index, 10 ** self._rng.uniform(-2.7, -1.5, (len(index), 1)), self.margin)

    def medium_perturbation(self, index: np.ndarray) -> np.ndarray:
        """Add Gaussian noise to the incumbent, with a log-uniform deviation from 1% to 32% of the cube's side."""
        return self._perturbed(index, 10 ** self._rng.uniform(-2, -0.5, (len(index), 1)), self.margin)

    def large_perturbation(self, index: np.ndarray) -> np.ndarray:
        """Move the incumbent in a random direction, by a distance of about 30% to 100% of the cube's side."""
        return self._perturbed(index, self._rng.uniform(0.3, 1, (len(index), 1)) / np.sqrt(self._task.d), 0)

    def reused_displacement(self, index: np.ndarray) -> np.ndarray:
        """Take the best of two recorded displacements and their opposites, since minima are often evenly spaced."""
        if not len(self._displacements):
            return self.medium_perturbation(index)
        by_length = self._displacements[np.linalg.norm(self._displacements, axis=1).argsort()]
        # Short ones are preferred, because they help on whichever side an example's global minimum lies.
        chosen = by_length[(self._rng.random((len(index), 2)) ** 3 * len(by_length)).astype(int)]
        return self._best_of(index, (self.incumbents(index)[:, None] + np.hstack([chosen, -chosen])).clip(0, 1))

    def crossover(self, donor: Strategy, contiguous: bool) -> Strategy:
        """Return a strategy that replaces 20% to 60% of the incumbent's coordinates with those of `donor`'s start.

        They are a cyclic run if `contiguous` (two-point crossover), and otherwise chosen one by one (uniform).
        """

        def crossed(index: np.ndarray) -> np.ndarray:
            u, d = donor(index), self._task.d
            shift, share = self._rng.random((2, len(index), 1))
            keys = (np.arange(d) / d + shift) % 1 if contiguous else self._rng.random(u.shape)
            return np.where(keys < 0.2 + 0.4 * share, u, self.incumbents(index).clip(0, 1))

        return crossed

    def _perturbed(self, index: np.ndarray, deviations: np.ndarray, margin: float) -> np.ndarray:
        u = self.incumbents(index)
        return (u + deviations * self._rng.normal(size=u.shape)).clip(-margin, 1 + margin)

    def _best_of(self, index: np.ndarray, points: np.ndarray) -> np.ndarray:
        return points[np.arange(len(index)), candidate_losses(self._scaled, index, points).argmin(1)]

    def _nearest_neighbours(self, index: np.ndarray) -> np.ndarray:
        """Return, for each of these examples, the eight others with the closest context and target."""
        task, uncached = self._task, index[self._neighbours[index, 0] < 0]
        candidates = np.arange(0, task.n, math.ceil(task.n / MAX_NEIGHBOUR_CANDIDATES))
        for first in range(0, len(uncached), BATCH_SIZE):
            rows = uncached[first : first + BATCH_SIZE]
            parts = [_standardised(values[np.r_[candidates, rows]]) for values in (*task.context.values(), task.target)]
            others, own = torch.cat(parts, 1).split([len(candidates), len(rows)])
            closest = torch.cdist(own, others).topk(self._neighbours.shape[1] + 1, largest=False).indices
            self._neighbours[rows] = candidates[closest[:, 1:].numpy()]
        return self._neighbours[index]


def _standardised(values: torch.Tensor) -> torch.Tensor:
    """Flatten and centre the rows, and scale them to a total norm of 1, so that every input has the same weight."""
    flat = torch.from_numpy(to_numpy(values)).reshape(len(values), -1).nan_to_num(0, 0, 0)
    flat = flat - flat.mean(0)
    return flat / flat.norm().clamp(min=1e-300)
