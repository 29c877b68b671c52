"""The multistart search: first descents, a pool of restarts, and the final descent."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from methods.auto.allocation import Allocation
from methods.auto.incumbents import Incumbents
from methods.auto.selection import StrategySelector
from methods.auto.strategies import Strategies
from methods.descent.scaled_task import ScaledTask
from methods.descent.trust_region import INITIAL_RADIUS, Descents, block_size, converge, run_in_blocks
from methods.machinery.history import is_level
from methods.machinery.meter import to_numpy

MIN_POOL, POOL_SIZE = 4, 256
"""Between this many restarts run at once, or up to one for every fourth example of a large set."""
MAX_RESTARTS_AT_ONCE = 16
"""One launch restarts an example at most this many times."""
GENERATIONS = 30
"""The pool is small enough for the calls to pay for filling it this often, so that restarts build on each other."""
TOLERANCE = 1e-6
"""A restart ends once it predicts a relative reduction under this."""
PATIENCE, GAUSS_NEWTON_PATIENCE = 3, 20
"""A descent is abandoned if, at its present rate, it needs more intervals than this to reach the incumbent's loss."""
STALLED = 1e-3
"""A descent also ends once two intervals lower its loss by less than this share."""
SAME = 1e-4
"""Two restarts have found the same minimum if their losses differ by less than this share."""
FAR = 0.25
"""A descent fully confirms an incumbent if it began this far from it, as the root mean square over the unit cube."""


class Search:
    """Keeps a pool of descents running. Those that have ended are replaced by restarts, so the batch stays full."""

    def __init__(self, scaled: ScaledTask) -> None:
        task, allowance = scaled.task, scaled.task.calls_left
        self.scaled, self.task = scaled, task
        self.incumbents = Incumbents(scaled)
        self.allocation = Allocation(scaled, self.incumbents)
        self.strategies = Strategies(scaled, self.incumbents)
        self.selector = StrategySelector(allowance)
        self.selector.add(*self.strategies.basic())
        self._preparation_calls = 0.0
        """These calls serve the whole set, so they do not count against the pilot's."""
        # The final descent keeps the calls of two Gauss-Newton steps for each example.
        self._reserve = np.clip(2 * (task.d + 2) * task.n, 0.02 * allowance, 0.25 * allowance)
        self._interval, self._restart_cost, self._launched = 3 + task.d // 3, 10.0 + 3 * task.d, 0
        size = min(max(POOL_SIZE, task.n // 4), math.ceil(block_size(task.d) / 4), MAX_RESTARTS_AT_ONCE * task.n)
        self._starts = np.zeros((size, task.d))
        self._pool = Descents(scaled, self._starts, np.zeros(size, int), self.strategies.margin, INITIAL_RADIUS)
        # For each row of the pool, these are its strategy or -1, the calls that chose its start, and an older loss.
        self._strategy, self._start_calls, self._earlier_loss = np.full(size, -1), np.zeros(size), np.full(size, np.inf)

    def start(self, index: np.ndarray, thorough: bool) -> None:
        """Descend from the initial guess of these examples: if `thorough`, with Gauss-Newton and to full precision."""
        scaled, margin, is_precise = self.scaled, self.strategies.margin, np.zeros(self.task.n, bool)

        def run(descents: Descents) -> None:
            descents.set_objective()
            stalled = np.zeros(len(descents.u), bool)
            while len(descents.running):
                before = descents.loss.copy()
                descents.iterate(2 * self._interval + 4, scaled.eps if thorough else 1e-2, gauss_newton=thorough)
                stalled[descents.running] = (before - descents.loss <= STALLED * np.abs(before))[descents.running]
                descents.stop(stalled)
            # The margin is no real bound, so a descent that it held back has not converged.
            is_inside = scaled.confined | (np.abs(descents.u - 0.5) < 0.5 + margin - 1e-9).all(1)
            is_precise[descents.index] = ~stalled & is_inside & thorough

        guess = self.strategies.initial_guess(index)
        ends = run_in_blocks(scaled, guess, index, run, margin=margin, allow_unfinished=True)
        self.incumbents.update(index, ends.u, ends.loss)
        self.incumbents.is_precise |= is_precise
        self.allocation.is_started[index] = True

    def run(self, calls: float = math.inf, until: Callable[[], bool] = lambda: False) -> None:
        """Restart until no example needs it, restarts have cost about `calls`, or `until` says so."""
        task = self.task
        with task.limit(task.calls_left - self._reserve):
            end = task.calls - self._preparation_calls + calls
            while task.calls_left >= 1:
                self._record_ended()
                calls_left = min(task.calls_left, end - task.calls + self._preparation_calls)
                if not (calls_left > 0 and not until() and self._refill(calls_left)) and not len(self._pool.running):
                    return
                self._advance()

    def prepare_all_strategies(self) -> None:
        """Add the strategies that cost calls to prepare, unless that is done."""
        if not self.strategies.is_prepared:
            self.selector.add(*self.strategies.prepared())

    def _refill(self, calls_left: float) -> bool:
        """Launch restarts once half of the pool is idle, and tell whether there were any."""
        pool, (idle,) = self._pool, np.nonzero(self._strategy < 0)
        if len(pool.running) > self._launched / 2 or not (chances := self.allocation.chances()).any():
            return False
        before = self.task.calls
        self.strategies.screening.simulate_common_points()
        if self.allocation.has_met_difficulty:
            self.prepare_all_strategies()
        self._preparation_calls += self.task.calls - before
        count = max(1, self._pool_size(chances, calls_left) - len(pool.running))
        index = self.scaled.rng.permutation(self.allocation.choose(chances, count, MAX_RESTARTS_AT_ONCE))[: len(idle)]
        rows, strategies = idle[: len(index)], self.selector.strategies
        chosen = self.selector.choose(len(rows), self._restart_cost)
        curvature = np.full((len(rows), self.task.d), np.nan)
        for position in np.unique(chosen).tolist():
            strategy, own, before = strategies[position], chosen == position, self.task.calls
            self._starts[rows[own]] = strategy.propose(index[own])
            self._start_calls[rows[own]] = (self.task.calls - before) / own.sum()
            if strategy.curvature is not None:
                curvature[own] = strategy.curvature
        pool.replace(rows, self._starts[rows], index, curvature)
        self._strategy[rows], self._earlier_loss[rows] = chosen, np.inf
        self._launched = int(np.count_nonzero(self._strategy >= 0))
        return True

    def _pool_size(self, chances: np.ndarray, calls_left: float) -> int:
        """The pool begins small and doubles, so that an easy set ends early and a few examples still fill a batch."""
        active, affordable = np.count_nonzero(chances), calls_left / self._restart_cost
        effectively_active = chances.sum() ** 2 / np.square(chances).sum()
        sequential = max(MIN_POOL, effectively_active, affordable / GENERATIONS)
        doubled = max(2 * self._launched, min(active, POOL_SIZE))
        return int(min(doubled, sequential, affordable, MAX_RESTARTS_AT_ONCE * active, len(self._strategy)))

    def _advance(self) -> None:
        """Take the steps of one interval, and abandon the descents that are too slow."""
        pool, before = self._pool, self._pool.loss.copy()
        is_thorough = np.array([each.gauss_newton for each in self.selector.strategies])[self._strategy]
        pool.goal = self.incumbents.loss[pool.index]
        pool.iterate(self._interval, max(TOLERANCE, self.incumbents.tolerance), gauss_newton=is_thorough)
        patience = np.where(is_thorough, GAUSS_NEWTON_PATIENCE, PATIENCE)
        abandoned = pool.too_slow(before, pool.goal, patience)
        abandoned |= self._earlier_loss - pool.loss <= STALLED * np.abs(pool.loss)
        pool.stop(abandoned | self.incumbents.is_exact[pool.index])
        self._earlier_loss = before

    def _record_ended(self) -> None:
        """Update the incumbents and all statistics with the descents that have ended."""
        pool, incumbents = self._pool, self.incumbents
        rows = np.setdiff1d(np.flatnonzero(self._strategy >= 0), pool.running, assume_unique=True)
        if not len(rows):
            return
        index, u, loss, chosen = pool.index[rows], pool.u[rows], pool.loss[rows], self._strategy[rows]
        previous_u, previous_loss = incumbents.u[index], incumbents.loss[index]
        calls = self._start_calls[rows] + pool.evaluations[rows]
        self._strategy[rows] = -1

        gain = np.nan_to_num((previous_loss - loss) / np.maximum(np.abs(previous_loss), np.abs(loss)), nan=1)
        gain = np.where((gain > SAME) & np.isfinite(loss), np.minimum(gain, 1), 0)
        new = incumbents.update(index, u, loss)
        best = incumbents.loss[index]
        # On a plateau a descent takes no step, and that confirms nothing.
        has_moved = (u != self._starts[rows]).any(1)
        agrees = has_moved & np.isfinite(loss) & (loss <= best + SAME * np.abs(best)) & (gain == 0)
        distance = np.sqrt(np.square(self._starts[rows] - incumbents.u[index]).mean(1))
        self.allocation.record(index, gain, confirmation=np.where(agrees, np.minimum(distance / FAR, 1), 0))
        self.selector.record(chosen, calls, gain)
        self.strategies.screening.discard_near(u, index)
        self.strategies.record_displacements((u - previous_u)[new])
        self._restart_cost += (calls - self._restart_cost).sum() / (len(rows) + self._launched)

    def final_descent(self) -> Tensor:
        """Descend to full precision from the incumbents that lack it, and return the answers."""
        task, incumbents, everyone = self.task, self.incumbents, np.arange(self.task.n)
        # If the calls ran out, the best point may be one at which no descent has ended.
        incumbents.update(everyone, self.scaled.incumbents(everyone), to_numpy(task.best_loss))
        (index,) = np.nonzero(~incumbents.is_precise & ~incumbents.is_exact)
        incumbents.u[index], incumbents.loss[index] = converge(self.scaled, incumbents.u[index], index)
        as_good = is_level(incumbents.loss, to_numpy(task.best_loss), self.scaled.eps)
        x = np.where(as_good[:, None], self.scaled.to_physical(incumbents.u), to_numpy(task.best_x))
        return torch.from_numpy(x).to(task.low)
