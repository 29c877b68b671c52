"""The block scan: a few parameters of the incumbent that act together are drawn again many times.

In a sum of terms, this looks for a better place for the term that the fit needs least.
"""

import numpy as np

from methods.auto.interactions import Interactions
from methods.descent.local_search import neighbouring
from methods.descent.scaled_task import ScaledTask

BLOCKS, DRAWS = 4, 24
"""One draw in each of this many blocks shows which the fit needs least. That block then gets this many draws."""


class BlockScan:
    def __init__(self, scaled: ScaledTask, interactions: Interactions) -> None:
        self._scaled, self._rng = scaled, scaled.rng
        self._links, self._curvature = interactions.links, interactions.curvature

    def best_draws(self, u: np.ndarray, index: np.ndarray) -> np.ndarray:
        """Return for each point the draw from which a Newton step in the block predicts the lowest loss.

        So a right frequency is recognised even with a wrong amplitude or phase.
        """
        rows, blocks = np.arange(len(u)), self._blocks(BLOCKS * len(u)).reshape(BLOCKS, *u.shape)
        first, first_loss = self._draws(u, index, blocks)
        more, loss = self._draws(u, index, blocks[first_loss.argmin(0), rows][None].repeat(DRAWS, 0))
        return np.vstack([first, more])[np.vstack([first_loss, loss]).argmin(0), rows]

    def _blocks(self, count: int) -> np.ndarray:
        """Return masks (count, d) of a parameter and those linked to it, or else of up to three neighbours."""
        d = self._scaled.task.d
        neighbours = neighbouring(self._rng, count, d, most=3)
        if self._links is None:
            return neighbours
        linked = self._links[self._rng.integers(d, size=count)]
        return np.where(linked.sum(1, keepdims=True) <= d / 2, linked, neighbours)

    def _draws(self, u: np.ndarray, index: np.ndarray, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return points (c, k, d) and their predicted losses (c, k), for masks of that first shape."""
        count, k, d = blocks.shape
        # Latin hypercube sampling leaves no large gap in any one parameter.
        strata = self._rng.random(blocks.shape).argsort(0) + self._rng.random(blocks.shape)
        u = np.where(blocks, strata / count, u)
        loss, gradient = self._scaled.loss_and_gradient(u.reshape(-1, d), np.tile(index, count))
        loss, gradient = loss.reshape(count, k), gradient.reshape(u.shape)
        if self._curvature is not None:
            step = (-gradient / self._curvature).clip(-u, 1 - u) * blocks
            loss = loss + (step * (gradient + self._curvature * step / 2)).sum(2)
        return u, np.where(np.isnan(loss), np.inf, loss)
