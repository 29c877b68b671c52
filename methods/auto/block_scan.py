"""The block scan: a few parameters of the incumbent that act together are drawn again many times.

In a sum of terms, this looks for a better place for the term that the fit needs least, as matching pursuit does. A few
gradients at random points tell which parameters form a term, in whatever order they are listed.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from methods.descent.scaled_task import ScaledTask

BLOCKS, DRAWS = 4, 24
"""One draw in each of this many blocks shows which the fit needs least. That block then gets this many draws."""
LINK_THRESHOLD = 0.125
"""Two parameters are linked if drawing one again changes the other's derivative by this share of the two's sum."""
PROBING_SHARE = 0.02
"""The links and the curvature may each cost about this share of the calls. They are measured at their first use."""


class BlockScan:
    def __init__(self, scaled: ScaledTask) -> None:
        self._scaled, self._task, self._rng = scaled, scaled.task, scaled.rng
        self._probing_calls = PROBING_SHARE * self._task.calls_left

    def best_draws(self, u: np.ndarray, index: np.ndarray) -> np.ndarray:
        """Return for each point the draw from which a Newton step in the block predicts the lowest loss.

        So a right frequency is recognised even with a wrong amplitude or phase.
        """
        rows, blocks = np.arange(len(u)), self._blocks(BLOCKS * len(u)).reshape(BLOCKS, *u.shape)
        first, first_loss = self._draws(u, index, blocks)
        more, loss = self._draws(u, index, blocks[first_loss.argmin(0), rows][None].repeat(DRAWS, 0))
        return np.vstack([first, more])[np.vstack([first_loss, loss]).argmin(0), rows]

    @cached_property
    def curvature(self) -> np.ndarray:
        """This is the typical diagonal of the Gauss-Newton matrix, by the estimator of Hutchinson (1989)."""
        batches = int(np.clip(self._probing_calls / 16, 2, 32))
        squares = np.square([self._gradients(self._rng.random((4, self._task.d))) for _ in range(batches)])
        curvature = np.median(squares.mean(1), 0)
        return np.maximum(curvature, 1e-6 * curvature.max() + 1e-300)

    @cached_property
    def links(self) -> np.ndarray:
        """This (d, d) mask flags the pairs that interact, as in differential grouping (Omidvar et al., 2014)."""
        d, changes = self._task.d, []
        for _ in range(int(np.clip(self._probing_calls / (d + 1), 1, 9))):
            base, other = self._rng.random((2, d))
            gradients = self._gradients(np.vstack([base, np.where(np.eye(d, dtype=bool), other, base)]))
            at_base, moved = gradients[0], gradients[1:]
            changes.append(np.abs(moved - at_base) / (np.abs(moved) + np.abs(at_base) + 1e-300))
        typical = np.median(changes, 0)
        return (np.maximum(typical, typical.T) > LINK_THRESHOLD) | np.eye(d, dtype=bool)

    def _blocks(self, count: int) -> np.ndarray:
        """Return masks (count, d) of a parameter and those linked to it, or else of up to three neighbours."""
        d = self._task.d
        first = self._rng.integers(d, size=count)
        neighbours = (np.arange(d) - first[:, None]) % d < self._rng.integers(1, 4, (count, 1))
        if d > min(self._probing_calls, 512):  # the links would cost too many calls, or too much memory
            return neighbours
        linked = self.links[first]
        return np.where(linked.sum(1, keepdims=True) <= d / 2, linked, neighbours)

    def _draws(self, u: np.ndarray, index: np.ndarray, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return points (c, k, d) and their predicted losses (c, k), for masks of that first shape."""
        count, k, d = blocks.shape
        # Latin hypercube sampling leaves no large gap in any one parameter.
        strata = self._rng.random(blocks.shape).argsort(0) + self._rng.random(blocks.shape)
        u = np.where(blocks, strata / count, u)
        loss, gradient = self._scaled.loss_and_gradient(u.reshape(-1, d), np.tile(index, count))
        loss, gradient = loss.reshape(count, k), gradient.reshape(u.shape)
        if self._task.least_squares:
            step = (-gradient / self.curvature).clip(-u, 1 - u) * blocks
            loss = loss + (step * (gradient + self.curvature * step / 2)).sum(2)
        return u, np.where(np.isnan(loss), np.inf, loss)

    def _gradients(self, u: np.ndarray) -> np.ndarray:
        """Return the gradients (k, d) of one random projection of one random example's output."""
        weights = torch.from_numpy(self._rng.choice([-1.0, 1.0], self._task.target[0].numel()))

        def projection(output: Tensor, target: Tensor) -> Tensor:
            return output.reshape(len(output), -1) @ weights.to(output)

        return self._scaled.loss_and_gradient(u, np.full(len(u), self._rng.integers(self._task.n)), projection)[1]
