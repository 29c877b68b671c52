"""Which parameters act together, and how strongly each acts, measured by a few gradients at random points."""

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from methods.descent.scaled_task import ScaledTask

LINK_THRESHOLD = 0.125
"""Two parameters are linked if drawing one again changes the other's derivative by this share of the two's sum."""
MAX_LINKED_PARAMETERS = 512
"""With more parameters, the links would take too much memory."""
MIN_SHARE_IN_TERMS, MIN_AGREEMENT = 0.6, 0.7
"""In a sum, this share of the parameters each act on one term, and their links agree with the terms to this degree."""
PROBING_SHARE = 0.02
"""The links and the curvature may each cost about this share of the calls."""


class Interactions:
    def __init__(self, scaled: ScaledTask, allowance: float) -> None:
        self._scaled, self._task, self._rng = scaled, scaled.task, scaled.rng
        self._calls = PROBING_SHARE * allowance
        is_affordable = self._task.d <= min(self._calls, MAX_LINKED_PARAMETERS)
        self.links = self._links() if is_affordable else None
        """This (d, d) mask flags the pairs that interact, as in differential grouping (Omidvar et al., 2014)."""
        self.terms = [] if self.links is None else terms_of(self.links)
        """These are the parameters of each term, if the output is a sum of terms."""
        self.curvature = self._curvature() if self._task.least_squares else None
        """This is the typical diagonal of the Gauss-Newton matrix, by the estimator of Hutchinson (1989)."""

    def _links(self) -> np.ndarray:
        d, changes = self._task.d, []
        for _ in range(int(np.clip(self._calls / (d + 1), 1, 9))):
            base, other = self._rng.random((2, d))
            gradients = self._gradients(np.vstack([base, np.where(np.eye(d, dtype=bool), other, base)]))
            at_base, moved = gradients[0], gradients[1:]
            changes.append(np.abs(moved - at_base) / (np.abs(moved) + np.abs(at_base) + 1e-300))
        typical = np.median(np.nan_to_num(changes, nan=1), 0)  # a simulation that diverged rules no link out
        return (np.maximum(typical, typical.T) > LINK_THRESHOLD) | np.eye(d, dtype=bool)

    def _curvature(self) -> np.ndarray:
        batches = int(np.clip(self._calls / 16, 2, 32))
        squares = np.square([self._gradients(self._rng.random((4, self._task.d))) for _ in range(batches)])
        curvature = np.median(squares.mean(1), 0)
        return np.maximum(curvature, 1e-6 * curvature.max() + 1e-300)

    def _gradients(self, u: np.ndarray) -> np.ndarray:
        """Return the gradients (k, d) of one random projection of one random example's output."""
        weights = torch.from_numpy(self._rng.choice([-1.0, 1.0], self._task.target[0].numel()))

        def projection(output: Tensor, target: Tensor) -> Tensor:
            return output.reshape(len(output), -1) @ weights.to(output)

        return self._scaled.loss_and_gradient(u, np.full(len(u), self._rng.integers(self._task.n)), projection)[1]


def terms_of(links: np.ndarray) -> list[np.ndarray]:
    """Group the parameters into terms, or return none if the links are not those of a sum.

    Two linked parameters are of one term if they have most of their links in common (Jarvis and Patrick, 1973). So a
    parameter that acts on many terms, such as a common gain, does not join them into one.
    """
    d, degree = len(links), links.sum(1)
    common = links.astype(float) @ links
    count, labels = connected_components(links & (common > (degree + degree[:, None] - common) / 2))
    sizes = np.bincount(labels)
    is_own = (sizes[labels] <= d / 2) & ((sizes[labels] > 1) | (degree == 1))
    pairs = np.triu(is_own & is_own[:, None], 1)
    found, expected = links[pairs], (labels == labels[:, None])[pairs]
    if is_own.mean() < MIN_SHARE_IN_TERMS or (found & expected).sum() < MIN_AGREEMENT * (found | expected).sum():
        return []
    return [np.flatnonzero(labels == label) for label in range(count) if sizes[label] <= d / 2]
