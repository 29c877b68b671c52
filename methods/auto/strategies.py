"""The restart strategies. Each gives one start, in the coordinates of the unit cube, for each example in `index`."""

from functools import cached_property, partial

import numpy as np

from methods.auto.block_scan import BlockScan
from methods.auto.continuation import with_continuation
from methods.auto.incumbents import Incumbents
from methods.auto.screening import Screening
from methods.auto.selection import Proposal, Strategy
from methods.descent.scaled_task import ScaledTask
from methods.machinery.meter import to_numpy

MARGIN = 0.15
"""Restarts may go this far outside ranges that are not hard bounds, because noise can move a minimum there."""
MAX_DISPLACEMENTS = 64
"""This many of the latest successful displacements are kept for reuse."""
MAX_PRIOR_DRAWS = 512
"""Draws from the prior cost a call each. There are at most this many, which all examples share."""


class Strategies:
    def __init__(self, scaled: ScaledTask, incumbents: Incumbents) -> None:
        self._scaled, self._task, self._rng, self._incumbents = scaled, scaled.task, scaled.rng, incumbents
        self.screening, self.block_scan = Screening(scaled), BlockScan(scaled)
        self.margin = 0.0 if scaled.confined else MARGIN
        self._displacements = np.zeros((0, self._task.d))
        self._prior_draws = int(np.clip(self._task.calls_left / 50, 1, MAX_PRIOR_DRAWS))

    def portfolio(self) -> list[Strategy]:
        """Return the strategies that need no network, in the order in which they are first tried."""
        strategies = [
            Strategy("screened point", self.screening.next_best, "gauss-newton", is_independent=True),
            Strategy("quasi-random point", self.screening.sobol_starts, "gauss-newton", is_independent=True),
            Strategy("block scan", self.scanned, "preconditioned"),
            Strategy("large perturbation", partial(self.perturbed, 0.05, 0.3)),
            Strategy("reused displacement", self.reused_displacement),
            Strategy("small perturbation", partial(self.perturbed, 0.002, 0.05)),
            Strategy("prior", self.from_prior, is_independent=True),
            Strategy("crossover with the prior", partial(self.crossed, self.from_prior)),
        ]
        if self._task.n > 1:
            strategies.append(Strategy("other solution", self.other_solution, is_independent=True))
        if self._task.least_squares:
            continued = with_continuation(self._scaled, self.perturbed_guess)
            strategies.append(Strategy("continuation", continued, is_independent=True, relative_cost=4))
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

    @cached_property
    def prior(self) -> np.ndarray | None:
        """These are draws of the problem's prior, or None if it offers no training pairs."""
        try:
            return self._scaled.to_unit(to_numpy(self._task.training_pairs(self._prior_draws).x)).clip(0, 1)
        except Exception:  # a problem that makes its own examples may fail here in any way
            return None

    def other_solution(self, index: np.ndarray) -> np.ndarray:
        """Take the best among the incumbents of eight other examples."""
        (started,) = np.nonzero(np.isfinite(self._incumbents.loss))
        others = self._rng.choice(started if len(started) else index, (8, len(index)))
        return self._scaled.best_of(self._incumbents.u[others].clip(0, 1), index)

    def scanned(self, index: np.ndarray) -> np.ndarray:
        return self.block_scan.best_draws(self._incumbents.u[index], index)

    def perturbed(self, smallest: float, largest: float, index: np.ndarray) -> np.ndarray:
        """Add Gaussian noise to the incumbent, with a deviation that is log-uniform between these two."""
        u, deviation = self._incumbents.u[index], smallest * (largest / smallest) ** self._rng.random((len(index), 1))
        return (u + deviation * self._rng.normal(size=u.shape)).clip(-self.margin, 1 + self.margin)

    def reused_displacement(self, index: np.ndarray) -> np.ndarray:
        """Take the best of two recorded displacements and their opposites, since minima are often evenly spaced."""
        if not len(self._displacements):
            return self.perturbed(0.05, 0.3, index)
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
