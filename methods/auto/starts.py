"""Where to descend from next. Each way gives one start, in the unit cube, for each example in `index`."""

import numpy as np
import torch

from methods.auto.turns import Way
from methods.descent.space import Landscape
from methods.machinery.meter import to_numpy

SHORTLIST = 32
"""Screened points kept per example."""
POOL = 16384
"""The most points in one screening that all examples share."""
BATCH = 4096
JUMPS = 64
COMPARED = 2048
"""The most examples among which similar ones are looked for."""


class Starts:
    def __init__(self, landscape: Landscape, sharing: bool) -> None:
        task = landscape.task
        self._landscape, self.rng = landscape, landscape.space.rng
        # Zeros take no memory until they are written, and in an easy set most examples are never screened.
        self._points, self._losses = np.zeros((task.n, SHORTLIST, task.d)), np.full((task.n, SHORTLIST), np.inf)
        self._screened, self._winning_jumps = np.ones(task.n), np.zeros((0, task.d))
        self._nearest = np.full((task.n, min(8, task.n - 1)), -1)
        same_context = all((value == value[:1]).all() for value in task.context.values())
        self._shares_simulations = sharing and task.least_squares and same_context

    def incumbents(self, index: np.ndarray) -> np.ndarray:
        return self._landscape.space.to_unit(to_numpy(self._landscape.task.best_x)[index])

    def given(self, index: np.ndarray) -> np.ndarray:
        return self._landscape.space.to_unit(to_numpy(self._landscape.task.start)[index]).clip(0, 1)

    def note(self, ends: np.ndarray, index: np.ndarray, winning_jumps: np.ndarray) -> None:
        """Where descents ended, and how far from their examples' incumbents those ended that beat them."""
        self._strike_off(ends, index)
        self._winning_jumps = np.concatenate([winning_jumps[np.abs(winning_jumps).max(1) > 1e-3], self._winning_jumps])[
            :JUMPS
        ]

    def screen(self, index: np.ndarray, count: int) -> None:
        """Spend `count` calls per example on quasi-random points, and shortlist the best."""
        task, space = self._landscape.task, self._landscape.space
        if not len(index):
            return
        if not self._shares_simulations:
            points = np.broadcast_to(space.spread(count), (len(index), count, task.d))
            self._shortlist(index, points, self._score(index, points))
            self._screened[index] += count
            return
        # With one context for all, one simulation can be held against every example's target.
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
        self._strike_off(starts, index)
        return np.where(spent[:, None], self.anywhere(index), starts)

    def _strike_off(self, points: np.ndarray, index: np.ndarray) -> None:
        points, index = points[self._screened[index] > 1], index[self._screened[index] > 1]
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
        similar = self.rng.permuted(self._neighbours(index), axis=1)[:, :4]
        others = (index[:, None] + self.rng.integers(1, n, size=(len(index), 4))) % n
        return self._best_of(index, self.incumbents(np.hstack([similar, others])).clip(0, 1))

    def scanned(self, index: np.ndarray) -> np.ndarray:
        """The best other point on a line through the incumbent, along one axis."""
        count, rows = 12, np.arange(len(index))
        points = self.incumbents(index)[:, None].clip(0, 1).repeat(count, 1)
        axis = self.rng.integers(points.shape[2], size=len(index))
        shifts = (np.arange(count) + 0.5 + self.rng.random((len(index), 1))) / (count + 1)
        points[rows, :, axis] = (points[rows, :, axis] + shifts) % 1
        return self._best_of(index, points)

    def hopped(self, index: np.ndarray) -> np.ndarray:
        """A random jump from the incumbent, of any length from a hundredth to a third of the cube."""
        return self._jumped(index, -2, -0.5)

    def nudged(self, index: np.ndarray) -> np.ndarray:
        """A jump that mostly stays in the incumbent's basin: from 0.2% to 3% of the cube."""
        return self._jumped(index, -2.7, -1.5)

    def echoed(self, index: np.ndarray) -> np.ndarray:
        """The best of some jumps that have won for other examples, forwards or backwards: minima often repeat."""
        if not len(self._winning_jumps):
            return self.hopped(index)
        by_length = self._winning_jumps[np.linalg.norm(self._winning_jumps, axis=1).argsort()]
        # Short ones are preferred, since they serve whichever way an example's answer lies.
        jumps = by_length[(self.rng.random((len(index), 2)) ** 3 * len(by_length)).astype(int)]
        return self._best_of(index, (self.incumbents(index)[:, None] + np.hstack([jumps, -jumps])).clip(0, 1))

    def leapt(self, index: np.ndarray) -> np.ndarray:
        """A long jump from the incumbent, which moves a point by 30% to all of the cube's side."""
        here = self.incumbents(index)
        lengths = self.rng.uniform(0.3, 1, (len(index), 1)) / np.sqrt(here.shape[1])
        return (here + lengths * self.rng.normal(size=here.shape)).clip(0, 1)

    def near_given(self, index: np.ndarray) -> np.ndarray:
        given = self.given(index)
        return (given + 0.03 * self.rng.normal(size=given.shape)).clip(0, 1)

    def crossed(self, way: Way, contiguous: bool) -> Way:
        """The incumbent with some of its parameters from another way's start: often only a part of it is wrong."""

        def cross(index: np.ndarray) -> np.ndarray:
            u, d = way(index), self._landscape.task.d
            shift, share = self.rng.random((2, len(index), 1))
            places = (np.arange(d) / d + shift) % 1 if contiguous else self.rng.random(u.shape)
            return np.where(places < 0.2 + 0.4 * share, u, self.incumbents(index).clip(0, 1))

        return cross

    def _jumped(self, index: np.ndarray, least_exponent: float, most_exponent: float) -> np.ndarray:
        here = self.incumbents(index)
        lengths = 10 ** self.rng.uniform(least_exponent, most_exponent, (len(index), 1))
        margin = self._landscape.space.margin
        return (here + lengths * self.rng.normal(size=here.shape)).clip(-margin, 1 + margin)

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

    def _neighbours(self, index: np.ndarray) -> np.ndarray:
        """For each of these examples, the eight others with the closest context and target."""
        task, new = self._landscape.task, index[self._nearest[index, 0] < 0]
        compared = np.arange(0, task.n, -(-task.n // COMPARED))
        for rows in (new[first : first + BATCH] for first in range(0, len(new), BATCH)):
            parts = [_centred(observed[np.r_[compared, rows]]) for observed in (*task.context.values(), task.target)]
            others, own = torch.cat(parts, 1).split([len(compared), len(rows)])
            closest = torch.cdist(own, others).topk(self._nearest.shape[1] + 1, largest=False).indices
            self._nearest[rows] = compared[closest[:, 1:].numpy()]
        return self._nearest[index]


def _centred(observed: torch.Tensor) -> torch.Tensor:
    """Flat, with zero mean and unit size, so that every input counts the same."""
    flat = torch.from_numpy(to_numpy(observed)).reshape(len(observed), -1).nan_to_num(0, 0, 0)
    flat = flat - flat.mean(0)
    return flat / flat.norm().clamp(min=1e-300)
