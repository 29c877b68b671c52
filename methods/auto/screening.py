"""Screening: the loss is evaluated at Sobol points, and each example keeps a shortlist of the best as starts."""

import math
from functools import cached_property

import numpy as np
from scipy.stats import qmc

from methods.descent.hessians import dot
from methods.descent.scaled_task import ScaledTask
from methods.machinery.meter import to_numpy

SHORTLIST_LENGTH = 32
MAX_SHARED_POINTS, MAX_SHARED_OUTPUTS = 4096, 2**22
"""One screening whose simulations all examples share has at most this many points, and numbers in their outputs."""


def squared_distances(targets: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Compare each row of `targets` with each row of `outputs`. A simulation that diverged is infinitely far."""
    centre = np.nan_to_num(targets[0])  # a large common offset would cancel the digits that matter
    targets, outputs = targets - centre, outputs - centre
    squares = -2 * targets @ outputs.T
    squares += dot(outputs, outputs) + dot(targets, targets)[:, None]
    return np.where(np.isfinite(squares), squares, np.inf)


class Screening:
    def __init__(self, scaled: ScaledTask) -> None:
        self._scaled, task = scaled, scaled.task
        # Zeros take no memory until they are written, and in an easy set most examples are never screened.
        self._points = np.zeros((task.n, SHORTLIST_LENGTH, task.d))
        self._losses, self._points_seen = np.full((task.n, SHORTLIST_LENGTH), np.inf), np.ones(task.n)
        same_context = all((value == value[:1]).all() for value in task.context.values())
        self.shares_simulations = task.least_squares and same_context
        self._points_per_start = max(1, int(min(12 * task.d, 48, task.calls_left / (8 * task.n))))
        self._common: tuple[np.ndarray, np.ndarray] | None = None

    @cached_property
    def _sobol(self) -> qmc.Sobol:
        sobol = qmc.Sobol(self._scaled.task.d, rng=self._scaled.rng)
        sobol.random(1)  # SciPy warns unless the first draw is a power of two
        return sobol

    def sobol_points(self, count: int) -> np.ndarray:
        """Return the next points of the sequence. On a logarithmic axis, a quarter are uniform in x instead."""
        scaled, u = self._scaled, self._sobol.random(count)
        uniform_in_x = scaled.to_unit(scaled.low + u * (scaled.high - scaled.low))
        return np.where(scaled.rng.random(u.shape) < 0.25, uniform_in_x, u)

    def simulate_common_points(self) -> None:
        """If simulations can be shared, make those of the whole set's first screening, so the pilot has them too."""
        if self.shares_simulations and self._common is None:
            self._common = self._simulate(self._points_per_start * self._scaled.task.n)

    def sobol_starts(self, index: np.ndarray) -> np.ndarray:
        """Take Sobol points unscreened, because the loss at a start can be a poor guide to the loss at the end."""
        return self.sobol_points(len(index))

    def next_best(self, index: np.ndarray) -> np.ndarray:
        """Screen more points, and take the best off each example's shortlist. An example may be listed many times."""
        starts, pending = np.empty((len(index), self._scaled.task.d)), np.arange(len(index))
        while len(pending):
            examples, first = np.unique(index[pending], return_index=True)
            self._add_points(examples, self._points_per_start)
            best = self._losses[examples].argmin(1)
            points, is_empty = self._points[examples, best], np.isinf(self._losses[examples, best])
            points[is_empty] = self.sobol_points(int(is_empty.sum())) if is_empty.any() else 0
            self._losses[examples, best] = np.inf
            starts[pending[first]], pending = points, np.delete(pending, first)
        return starts

    def discard_near(self, points: np.ndarray, index: np.ndarray) -> None:
        """Remove the shortlisted points close to these ends of descents, since they likely lie in the same basin."""
        screened = self._points_seen[index] > 1
        points, index = points[screened], index[screened]
        spacing = np.minimum(self._points_seen[index] ** (-1 / points.shape[1]), 0.2)
        rows, close = np.nonzero(np.abs(self._points[index] - points[:, None]).max(2) <= spacing[:, None])
        self._losses[index[rows], close] = np.inf

    def _add_points(self, index: np.ndarray, count: int) -> None:
        """Spend `count` calls for each of these examples on new points."""
        if not self.shares_simulations:
            points = self.sobol_points(count)
            losses = self._scaled.loss(points.repeat(len(index), 0), np.tile(index, count)).reshape(count, -1)
            self._shortlist(index, points, losses.T)
            return
        is_new = self._points_seen[index] == 1
        if is_new.any() and self._common is not None:
            self._compare(index[is_new], *self._common)
            index = index[~is_new]
        if len(index):
            self._compare(index, *self._simulate(count * len(index)))

    def _simulate(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return new points and their outputs, which hold for every example since all have the same context."""
        points = self.sobol_points(
            min(count, MAX_SHARED_POINTS, MAX_SHARED_OUTPUTS // self._scaled.task.target[0].numel() + 1)
        )
        return points, self._scaled.outputs(points, np.zeros(len(points), int))

    def _compare(self, index: np.ndarray, points: np.ndarray, outputs: np.ndarray) -> None:
        for part in np.array_split(index, math.ceil(len(index) / 128)):
            targets = to_numpy(self._scaled.task.target[part]).reshape(len(part), -1)
            self._shortlist(part, points, squared_distances(targets, outputs) / 2)

    def _shortlist(self, index: np.ndarray, points: np.ndarray, losses: np.ndarray) -> None:
        """Merge points (k, d) with their losses (examples, k) into the shortlists."""
        losses, rows = np.hstack([self._losses[index], losses]), np.arange(len(index))[:, None]
        kept = losses.argpartition(SHORTLIST_LENGTH - 1, 1)[:, :SHORTLIST_LENGTH]
        old, new = self._points[index][rows, kept % SHORTLIST_LENGTH], points[(kept - SHORTLIST_LENGTH).clip(0)]
        self._points[index] = np.where(kept[:, :, None] < SHORTLIST_LENGTH, old, new)
        self._losses[index] = losses[rows, kept]
        self._points_seen[index] += len(points)
