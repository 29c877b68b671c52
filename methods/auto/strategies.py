"""The restart strategies. Each gives one start, in the coordinates of the unit cube, for each example in `index`."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from methods.auto.block_scan import BlockScan
from methods.auto.continuation import with_continuation
from methods.auto.dictionary import Dictionary
from methods.auto.incumbents import Incumbents
from methods.auto.interactions import Interactions
from methods.auto.screening import Screening
from methods.auto.selection import Proposal, Strategy
from methods.descent.local_search import jittered
from methods.descent.scaled_task import ScaledTask
from methods.machinery.meter import to_numpy

MARGIN = 0.15
"""Restarts may go this far outside ranges that are not hard bounds, because noise can move a minimum there."""
SMALL_PERTURBATIONS, LARGE_PERTURBATIONS = (0.002, 0.05), (0.05, 0.3)
"""The deviation of a perturbation is between these shares of the ranges."""
MAX_DISPLACEMENTS = 64
"""This many of the latest successful displacements are kept for reuse."""
MAX_PRIOR_DRAWS = 512
"""Draws from the prior cost a call each. There are at most this many, which all examples share."""


class Strategies:
    def __init__(self, scaled: ScaledTask, incumbents: Incumbents) -> None:
        self._scaled, self._task, self._rng, self._incumbents = scaled, scaled.task, scaled.rng, incumbents
        self.screening, self.margin = Screening(scaled), 0.0 if scaled.confined else MARGIN
        self._displacements, self._allowance = np.zeros((0, self._task.d)), self._task.calls_left
        self.is_prepared = False
        self.has_terms = False
        """Whether the output is known to be a sum of terms."""
        self.prior: np.ndarray | None = None
        """These are draws of the problem's prior, if it offers training pairs."""

    def basic(self) -> list[Strategy]:
        """Return the strategies that need no preparation. They are enough to confirm the minima of an easy set."""
        return [
            Strategy(self.screening.next_best, gauss_newton=True, is_independent=True),
            Strategy(self.screening.sobol_starts, gauss_newton=True, is_independent=True),
        ]

    def prepared(self) -> list[Strategy]:
        """Spend the calls that the other strategies need first, and return those that need no network."""
        interactions = Interactions(self._scaled, self._allowance)
        with suppress(Exception):  # a problem that makes its own examples may fail here in any way
            drawn = self._task.training_pairs(int(np.clip(self._allowance / 50, 1, MAX_PRIOR_DRAWS)))
            self.prior = self._scaled.to_unit(to_numpy(drawn.x)).clip(0, 1)
        scans = [BlockScan(self._scaled, interactions).best_draws]
        if interactions.terms and self.screening.shares_simulations:
            scans.append(Dictionary(self._scaled, interactions.terms, self.screening, self._allowance).best_replacement)
        strategies = [
            *(Strategy(partial(self._from_incumbent, scan), curvature=interactions.curvature) for scan in scans),
            Strategy(partial(self.perturbed, LARGE_PERTURBATIONS)),
            Strategy(self.reused_displacement),
            Strategy(partial(self.perturbed, SMALL_PERTURBATIONS)),
            Strategy(self.from_prior, is_independent=True),
            Strategy(partial(self.crossed, self.from_prior)),
        ]
        if self._task.n > 1:
            strategies.append(Strategy(self.other_solution, is_independent=True))
        if self._task.least_squares:
            continued = with_continuation(self._scaled, self.perturbed_guess)
            strategies.append(Strategy(continued, is_independent=True, relative_cost=4))
        self.is_prepared, self.has_terms = True, bool(interactions.terms)
        return strategies

    def record_displacements(self, displacements: np.ndarray) -> None:
        """Keep the vectors from former incumbents to the better minima that replaced them."""
        significant = displacements[np.abs(displacements).max(1) > 1e-3]
        self._displacements = np.concatenate([significant, self._displacements])[:MAX_DISPLACEMENTS]

    def initial_guess(self, index: np.ndarray) -> np.ndarray:
        return self._scaled.to_unit(to_numpy(self._task.start)[index]).clip(0, 1)

    def perturbed_guess(self, index: np.ndarray) -> np.ndarray:
        guess = self.initial_guess(index)
        return (guess + 0.03 * self._rng.normal(size=guess.shape)).clip(0, 1)

    def from_prior(self, index: np.ndarray) -> np.ndarray:
        """Take draws of the problem's prior, which may fill only a small part of the ranges."""
        if self.prior is None:
            return self.screening.sobol_points(len(index))
        return self.prior[self._rng.integers(len(self.prior), size=len(index))]

    def other_solution(self, index: np.ndarray) -> np.ndarray:
        """Take the best among the incumbents of eight other examples."""
        (started,) = np.nonzero(np.isfinite(self._incumbents.loss))
        others = self._rng.choice(started if len(started) else index, (8, len(index)))
        return self._scaled.best_of(self._incumbents.u[others].clip(0, 1), index)

    def _from_incumbent(self, scan: Callable[[np.ndarray, np.ndarray], np.ndarray], index: np.ndarray) -> np.ndarray:
        return scan(self._incumbents.u[index], index)

    def perturbed(self, deviations: tuple[float, float], index: np.ndarray) -> np.ndarray:
        return jittered(self._rng, self._incumbents.u[index], *deviations).clip(-self.margin, 1 + self.margin)

    def reused_displacement(self, index: np.ndarray) -> np.ndarray:
        """Take the best of two recorded displacements and their opposites, since minima are often evenly spaced."""
        if not len(self._displacements):
            return self.perturbed(LARGE_PERTURBATIONS, index)
        by_length = self._displacements[np.linalg.norm(self._displacements, axis=1).argsort()]
        # Short ones are preferred, because they help on whichever side an example's global minimum lies.
        chosen = by_length[(self._rng.random((2, len(index))) ** 3 * len(by_length)).astype(int)]
        return self._scaled.best_of((self._incumbents.u[index] + np.vstack([chosen, -chosen])).clip(0, 1), index)

    def crossed(self, donor: Proposal, index: np.ndarray) -> np.ndarray:
        """Replace 20% to 60% of the incumbent's coordinates with those of `donor`'s start.

        They are a cyclic run (two-point crossover) or chosen one by one (uniform crossover), with equal chances.
        """
        u, d = donor(index), self._task.d
        shift, share, kind = self._rng.random((3, len(index), 1))
        keys = np.where(kind < 0.5, (np.arange(d) / d + shift) % 1, self._rng.random(u.shape))
        return np.where(keys < 0.2 + 0.4 * share, u, self._incumbents.u[index].clip(0, 1))
