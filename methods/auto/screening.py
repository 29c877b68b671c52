"""Screening: the loss is evaluated at Sobol points, and each example keeps a shortlist of the best as starts."""

import math
from functools import cached_property

import numpy as np
import torch
from scipy.stats import qmc

from methods.descent.scaled_task import ScaledTask
from methods.machinery.meter import to_numpy

SHORTLIST_LENGTH = 32
MAX_SHARED_POINTS = 16384
"""One screening whose simulations all examples share has at most this many points."""
BATCH_SIZE = 4096


def candidate_losses(scaled: ScaledTask, index: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the losses (examples, k) of points (examples, k, d)."""
    # Every example gets its first candidate before any gets its second, in case the calls run out.
    u, rows = points.swapaxes(0, 1).reshape(-1, points.shape[2]), np.tile(index, points.shape[1])
    parts = [scaled.loss(u[at : at + BATCH_SIZE], rows[at : at + BATCH_SIZE]) for at in range(0, len(u), BATCH_SIZE)]
    return np.concatenate(parts).reshape(-1, len(index)).T


class Screening:
    def __init__(self, scaled: ScaledTask, sharing: bool) -> None:
        self._scaled, task = scaled, scaled.task
        # Zeros take no memory until they are written, and in an easy set most examples are never screened.
        self._points = np.zeros((task.n, SHORTLIST_LENGTH, task.d))
        self._losses, self._points_seen = np.full((task.n, SHORTLIST_LENGTH), np.inf), np.ones(task.n)
        same_context = all((value == value[:1]).all() for value in task.context.values())
        self._shares_simulations = sharing and task.least_squares and same_context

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

    def add_points(self, index: np.ndarray, count: int) -> None:
        """Spend `count` calls for each of these examples on new points."""
        scaled, task = self._scaled, self._scaled.task
        if not len(index):
            return
        if not self._shares_simulations:
            points = np.broadcast_to(self.sobol_points(count), (len(index), count, task.d))
            self._shortlist(index, points, candidate_losses(scaled, index, points))
            self._points_seen[index] += count
            return
        # All examples have the same context, so each simulation can be compared with every target.
        pool = self.sobol_points(min(count * len(index), MAX_SHARED_POINTS))
        targets = to_numpy(task.target).reshape(task.n, -1)[index]
        centre = targets.mean(0)
        for points in np.array_split(pool, math.ceil(len(pool) / 512)):
            outputs = scaled.outputs(points, np.resize(index, len(points))) - centre
            distances = torch.cdist(torch.from_numpy(targets - centre), torch.from_numpy(outputs)).numpy()
            losses = np.where(np.isnan(distances), np.inf, distances**2 / 2)
            self._shortlist(index, np.broadcast_to(points, (len(index), *points.shape)), losses)
        self._points_seen[index] += len(pool)

    def pop_best(self, index: np.ndarray) -> np.ndarray:
        """Take each example's best point off its shortlist. An empty shortlist gives a new Sobol point."""
        best = self._losses[index].argmin(1)
        points, empty = self._points[index, best], np.isinf(self._losses[index, best])
        self.discard_near(points, index)
        return np.where(empty[:, None], self.sobol_points(len(index)), points)

    def discard_near(self, points: np.ndarray, index: np.ndarray) -> None:
        """Discard the shortlisted points within one sample spacing of these, as they likely lie in the same basin."""
        screened = self._points_seen[index] > 1
        points, index = points[screened], index[screened]
        spacing = np.minimum(self._points_seen[index] ** (-1 / points.shape[1]), 0.2)
        rows, close = np.nonzero(np.abs(self._points[index] - points[:, None]).max(2) <= spacing[:, None])
        self._losses[index[rows], close] = np.inf

    def _shortlist(self, index: np.ndarray, points: np.ndarray, losses: np.ndarray) -> None:
        points, losses = np.hstack([self._points[index], points]), np.hstack([self._losses[index], losses])
        kept = np.arange(len(index))[:, None], losses.argsort(1, kind="stable")[:, :SHORTLIST_LENGTH]
        self._points[index], self._losses[index] = points[kept], losses[kept]
