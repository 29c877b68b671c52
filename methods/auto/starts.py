"""Where to descend from next. Each way gives one start, in the unit cube, for each example in `index`."""

from functools import cached_property

import numpy as np
import torch

from methods.auto.space import Landscape
from methods.machinery.meter import to_numpy

SHORTLIST = 32
"""Screened points kept per example."""
POOL = 16384
"""The most points in one screening that all examples share."""
BATCH = 4096


class Starts:
    def __init__(self, landscape: Landscape, rng: np.random.Generator) -> None:
        task = landscape.task
        self._landscape, self._rng = landscape, rng
        self._points, self._losses = (
            np.full((task.n, SHORTLIST, task.d), 0.5),
            np.full((task.n, SHORTLIST), np.inf),
        )
        self._screened = np.ones(task.n)

    @property
    def incumbents(self) -> np.ndarray:
        return self._landscape.space.to_unit(to_numpy(self._landscape.task.best_x))

    def screen(self, index: np.ndarray, count: int) -> None:
        """Spend `count` calls per example on quasi-random points, and shortlist the best."""
        task, space = self._landscape.task, self._landscape.space
        if task.context or not task.least_squares:
            points = np.broadcast_to(space.spread(count), (len(index), count, task.d))
            self._shortlist(index, points, self._score(index, points))
            self._screened[index] += count
            return
        # With no context, one simulation can be held against every example's target.
        pool = space.spread(min(count * len(index), POOL))
        targets = to_numpy(task.target).reshape(task.n, -1)[index]
        centre = targets.mean(0)
        for points in np.array_split(pool, -(-len(pool) // 512)):
            outputs = self._landscape.outputs(points, np.resize(index, len(points))) - centre
            distances = torch.cdist(torch.from_numpy(targets - centre), torch.from_numpy(outputs)).numpy()
            losses = np.where(np.isnan(distances), np.inf, distances**2 / 2)
            self._shortlist(index, np.broadcast_to(points, (len(index), *points.shape)), losses)
        self._screened[index] += len(pool)

    def screened(self, index: np.ndarray) -> np.ndarray:
        """The best screened point not yet used. Its close neighbours are struck off with it."""
        best = self._losses[index].argmin(1)
        starts, spent = self._points[index, best], np.isinf(self._losses[index, best])
        self.strike_off(starts, index)
        return np.where(spent[:, None], self.anywhere(index), starts)

    def strike_off(self, points: np.ndarray, index: np.ndarray) -> None:
        spacing = np.minimum(self._screened[index] ** (-1 / points.shape[1]), 0.2)
        rows, close = np.nonzero(np.abs(self._points[index] - points[:, None]).max(2) <= spacing[:, None])
        self._losses[index[rows], close] = np.inf

    def anywhere(self, index: np.ndarray) -> np.ndarray:
        """Unscreened, because a low loss at the start can be a poor guide to the loss at the end."""
        return self._landscape.space.spread(len(index))

    def borrowed(self, index: np.ndarray) -> np.ndarray:
        """The best of other examples' solutions: those of some similar examples, and of some random ones."""
        n = self._landscape.task.n
        if n == 1:
            return self.anywhere(index)
        similar = self._neighbours[index[:, None], self._rng.integers(self._neighbours.shape[1], size=(len(index), 4))]
        others = (index[:, None] + self._rng.integers(1, n, size=(len(index), 4))) % n
        return self._best_of(index, self.incumbents[np.hstack([similar, others])].clip(0, 1))

    def scanned(self, index: np.ndarray) -> np.ndarray:
        """The best other point on a line through the incumbent, along one axis."""
        count, rows = 12, np.arange(len(index))
        points = self.incumbents[index, None].clip(0, 1).repeat(count, 1)
        axis = self._rng.integers(points.shape[2], size=len(index))
        shifts = (np.arange(count) + 0.5 + self._rng.random((len(index), 1))) / (count + 1)
        points[rows, :, axis] = (points[rows, :, axis] + shifts) % 1
        return self._best_of(index, points)

    def hopped(self, index: np.ndarray) -> np.ndarray:
        """A random jump from the incumbent, of any length from a hundredth to a third of the cube."""
        return self._jumped(index, -2, -0.5)

    def nudged(self, index: np.ndarray) -> np.ndarray:
        """A jump that mostly stays in the incumbent's basin: from 0.2% to 3% of the cube."""
        return self._jumped(index, -2.7, -1.5)

    def _jumped(self, index: np.ndarray, least_exponent: float, most_exponent: float) -> np.ndarray:
        here = self.incumbents[index]
        lengths = 10 ** self._rng.uniform(least_exponent, most_exponent, (len(index), 1))
        margin = self._landscape.space.margin
        return (here + lengths * self._rng.normal(size=here.shape)).clip(-margin, 1 + margin)

    def _score(self, index: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Losses (examples, k) of points (examples, k, d); all examples first, in case calls run out."""
        u, rows = points.swapaxes(0, 1).reshape(-1, points.shape[2]), np.tile(index, points.shape[1])
        parts = [self._landscape.loss(u[at : at + BATCH], rows[at : at + BATCH]) for at in range(0, len(u), BATCH)]
        return np.concatenate(parts).reshape(-1, len(index)).T

    def _best_of(self, index: np.ndarray, points: np.ndarray) -> np.ndarray:
        return points[np.arange(len(index)), self._score(index, points).argmin(1)]

    def _shortlist(self, index: np.ndarray, points: np.ndarray, losses: np.ndarray) -> None:
        points, losses = np.hstack([self._points[index], points]), np.hstack([self._losses[index], losses])
        kept = np.arange(len(index))[:, None], losses.argsort(1, kind="stable")[:, :SHORTLIST]
        self._points[index], self._losses[index] = points[kept], losses[kept]

    @cached_property
    def _neighbours(self) -> np.ndarray:
        """For each example, the eight others with the closest context and target."""
        task, parts = self._landscape.task, []
        for observed in (*task.context.values(), task.target):
            flat = torch.from_numpy(to_numpy(observed).reshape(task.n, -1)).nan_to_num(0, 0, 0)
            flat = flat - flat.mean(0)
            parts.append(flat / flat.norm().clamp(min=1e-300))
        features = torch.cat(parts, 1)
        nearest = [
            torch.cdist(block, features).topk(min(9, task.n), largest=False).indices[:, 1:]
            for block in features.split(1024)
        ]
        return torch.cat(nearest).numpy()
