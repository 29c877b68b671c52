"""Matching pursuit (Mallat and Zhang, 1993) with one dictionary of terms, which all examples share.

If the output is a sum of terms, what one term adds does not depend on the others. So once many versions of a term have
been simulated, two more calls predict an example's loss with each of them in the place of its own.
"""

import numpy as np

from methods.auto.screening import MAX_SHARED_OUTPUTS, MAX_SHARED_POINTS, Screening, squared_distances
from methods.descent.scaled_task import ScaledTask
from methods.machinery.meter import to_numpy

CALLS_SHARE, MIN_ATOMS = 0.03, 8
"""The dictionary costs about this share of the calls. Each term has at least this many versions, called atoms."""
MAX_CORRELATION = 0.6
"""An atom that is more like the present term than this is passed over, since it would lead to the same minimum."""
SEARCHED_SHARE = 0.25
"""A restart chooses among this random share of the atoms, so that a choice that has failed is not made for ever."""


class Dictionary:
    """The examples must all have the same context."""

    def __init__(self, scaled: ScaledTask, terms: list[np.ndarray], screening: Screening, allowance: float) -> None:
        self._scaled, self._terms = scaled, terms
        sizes = np.array([len(term) for term in terms])
        self._chances = sizes / sizes.sum()
        total = min(CALLS_SHARE * allowance, MAX_SHARED_OUTPUTS / scaled.task.target[0].numel())
        self._values, self._atoms = [], []
        for term, count in zip(terms, (total * self._chances).clip(MIN_ATOMS, MAX_SHARED_POINTS), strict=True):
            points = screening.sobol_points(int(count))
            u = np.where(np.isin(np.arange(scaled.task.d), term), points, points[0])
            outputs = scaled.outputs(u, np.zeros(len(u), int))
            self._values.append(points[:, term])
            finite = outputs[np.isfinite(outputs).all(1)]
            self._atoms.append(outputs - finite.sum(0) / max(len(finite), 1))
        self._directions = [_unit(atoms) for atoms in self._atoms]

    def best_replacement(self, u: np.ndarray, index: np.ndarray) -> np.ndarray:
        """Replace one random term of each point with the atom that predicts the lowest loss."""
        scaled, u, present = self._scaled, u.copy(), self._scaled.outputs(u, index)
        chosen = scaled.rng.choice(len(self._terms), len(u), p=self._chances)
        groups = [(position, np.flatnonzero(chosen == position)) for position in np.unique(chosen)]
        # The output with a known atom, less that atom, is the sum of the other terms.
        known = np.empty_like(present)
        for position, rows in groups:
            drawn = scaled.rng.integers(len(self._atoms[position]), size=len(rows))
            u[np.ix_(rows, self._terms[position])] = self._values[position][drawn]
            known[rows] = self._atoms[position][drawn]
        others = scaled.outputs(u, index) - known
        wanted = to_numpy(scaled.task.target[index]).reshape(len(u), -1) - others
        for position, rows in groups:
            losses = squared_distances(wanted[rows], self._atoms[position])
            is_similar = _unit(present[rows] - others[rows]) @ self._directions[position].T > MAX_CORRELATION
            losses[is_similar | (scaled.rng.random(losses.shape) > SEARCHED_SHARE)] = np.inf
            u[np.ix_(rows, self._terms[position])] = self._values[position][losses.argmin(1)]
        return u


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
