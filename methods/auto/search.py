"""The multistart search: rounds of restarts, basin hopping and the final descent."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from methods.auto.continuation import with_continuation
from methods.auto.learning import LearnedStarts
from methods.auto.selection import Strategy, StrategySelector
from methods.auto.stopping import StoppingRule
from methods.auto.strategies import Strategies
from methods.descent.scaled_task import ScaledTask
from methods.descent.trust_region import INITIAL_RADIUS, Descents, Endpoints, converge, run_in_blocks
from methods.machinery.history import is_level, lowest_rows
from methods.machinery.meter import to_numpy

MAX_CALLS_RATIO = 32
"""No example gets more than this many times the average allowance."""
MAX_RESTARTS_PER_ROUND = 24
"""A round restarts each of its examples at most this many times."""
HARD_ROUND_SIZE = 512
"""A round on a hard set has about this many descents: enough to fill a batch, and few enough to build on each other."""
MAX_FAILED_RESTARTS = 200
"""If this many restarts fail and none has succeeded, a loss on which several descents agree is accepted as final."""
BASIN_HOPPING_ROUNDS = 24
"""Basin hopping tries each kind of perturbation at most this many times."""


class DescentSettings(NamedTuple):
    pruning_interval: int
    """After each run of this many steps, descents that are too slow are terminated."""
    patience: float
    """A descent is too slow if, at its present rate, it needs more intervals than this to reach the incumbent."""
    radius: float
    margin: float
    tolerance: float


class Search:
    """The state of the search. An example's incumbent is its best point so far, and `index` always lists examples."""

    def __init__(self, scaled: ScaledTask, sharing: bool) -> None:
        task = scaled.task
        self.scaled, self.task, self.sharing = scaled, task, sharing
        self._allowance, self._initial_calls = task.calls_left, task.calls
        self.stopping = StoppingRule(scaled, sharing)
        self.strategies = strategies = Strategies(scaled, sharing)
        self._selector = StrategySelector(adaptive=sharing)
        self._portfolio: list[Strategy] = [
            strategies.best_screened,
            strategies.coordinate_scan,
            strategies.medium_perturbation,
            strategies.quasi_random,
        ]
        if sharing:
            self._portfolio += [strategies.other_solution, strategies.reused_displacement]
        interval = 5 + min(task.d, 40)
        self._settings = DescentSettings(
            interval, patience=20, radius=INITIAL_RADIUS, margin=strategies.margin, tolerance=self.stopping.tolerance
        )
        self._hard, self._failed_restarts = False, 0.0
        # These are a moving average of the calls of one descent, and the calls spent on each example.
        self._descent_cost, self._calls_spent = 1.0, np.ones(task.n)
        # For each example, this is the earliest endpoint that no later one has improved on significantly.
        self._earliest_u, self._earliest_loss = np.zeros((task.n, task.d)), np.full(task.n, np.inf)
        self.started = np.zeros(task.n, bool)

    def start(self, index: np.ndarray) -> None:
        """Descend from each example's initial guess and, unless that fits exactly, from its best screened point."""
        self.started[index] = True
        self.restart(index, [self.strategies.initial_guess])
        index = index[~self.stopping.exact[index]]
        self.screen(index)
        self.restart(index, [self.strategies.best_screened])

    def screen(self, index: np.ndarray, count: int | None = None) -> None:
        count = count or max(1, int(min(16 * self.task.d, 128, self._allowance / (4 * self.task.n))))
        self.strategies.screening.add_points(index, count)
        self._calls_spent[index] += count

    def switch_to_hard(self, learned: LearnedStarts | None) -> None:
        """Change to short descents with early pruning, and to the strategies for a hard set. Restart each example."""
        strategies, tolerance = self.strategies, max(1e-6, self.stopping.tolerance)
        self._hard, self._selector = True, StrategySelector(adaptive=self.sharing, min_reward=0.03)
        self._settings = DescentSettings(
            3 + self.task.d // 3, patience=3, radius=3 * INITIAL_RADIUS, margin=0.0, tolerance=tolerance
        )
        sample = learned.sample if learned else strategies.quasi_random
        mutations = [
            strategies.crossover(sample, contiguous=True),
            strategies.crossover(sample, contiguous=False),
            strategies.large_perturbation,
        ]
        if learned:
            mutations = [learned.most_likely_of(mutation) for mutation in mutations]
        self._portfolio = [sample, *mutations]
        if self.task.least_squares:
            self._portfolio.append(with_continuation(self.scaled, sample if learned else strategies.perturbed_guess))
        self.restart(self.stopping.unfinished, [learned.prediction if learned else strategies.initial_guess])

    def run_rounds(self) -> None:
        """Run rounds of restarts until the stopping rule, or the limit on an example's calls, leaves no example."""
        task, count = self.task, 1
        max_calls = (MAX_CALLS_RATIO if self.sharing else 1) * self._allowance / task.n
        while (self._calls_spent < max_calls).any():
            index = self.stopping.to_restart(accept_confirmed=self._accepts_confirmed())
            index = index[self._calls_spent[index] < max_calls]
            if not len(index):
                break
            # Rounds double in size, so that a few examples still fill a batch, but use at most a third of the calls.
            affordable = min(task.calls_left, (max_calls - self._calls_spent[index]).sum()) / (3 * self._descent_cost)
            index = index[: max(1, int(task.calls_left / (3 * self._descent_cost)))]
            descents = min(affordable, HARD_ROUND_SIZE) if self._hard else affordable
            count = max(1, int(min(2 * count, MAX_RESTARTS_PER_ROUND, descents / len(index))))
            self.run_round(index, count)

    def _accepts_confirmed(self) -> bool:
        """Tell whether a nonzero loss on which several descents agree may now be taken as the noise floor."""
        late = self.task.calls - self._initial_calls > self._allowance / 3
        easy = bool(self.stopping.accepted.any())
        return not self._hard and (late or easy or self._failed_restarts >= MAX_FAILED_RESTARTS)

    def run_round(self, index: np.ndarray, count: int) -> None:
        """Restart each example `count` times, with the strategies that the selector chooses."""
        chosen = [self._selector.choose(self._portfolio, self._descent_cost) for _ in range(count)]
        if screened := chosen.count(self.strategies.best_screened):
            self.screen(index, math.ceil(screened * self._descent_cost))
        self.restart(index, chosen)

    def restart(self, index: np.ndarray, chosen: list[Strategy]) -> None:
        """Run one descent for each strategy and example, as one batch, and update all statistics."""
        if not len(index):
            return
        task, incumbents, previous_loss = self.task, self.strategies.incumbents(index), self.stopping.best_loss
        initial_calls, starts, start_costs = task.calls, [], []
        for strategy in chosen:
            calls = task.calls
            starts.append(strategy(index))
            start_costs.append(task.calls - calls)
        rows = np.tile(index, len(chosen))
        u, loss, evaluations = self.descend(np.concatenate(starts), rows)
        cost = task.calls - initial_calls

        # A descent that took no step confirms nothing.
        self.stopping.record(rows[evaluations > 1], loss[evaluations > 1], previous_loss)
        improved = self.stopping.improves(loss, previous_loss[rows])
        self.strategies.screening.discard_near(u, rows)
        self.strategies.record_displacements((u - np.tile(incumbents, (len(chosen), 1)))[improved])
        # A strategy pays for its starts, and for a share of the descents in proportion to its evaluations.
        for position, strategy in enumerate(chosen):
            own = slice(position * len(index), (position + 1) * len(index))
            own_cost = start_costs[position] + (cost - sum(start_costs)) * evaluations[own].sum() / evaluations.sum()
            self._selector.record(strategy, own_cost, previous_loss[index], np.where(improved, loss, np.inf)[own])
        if self.strategies.initial_guess not in chosen:
            # One success ends the count for good. Above 16 parameters, a failure counts in proportion to d.
            self._failed_restarts += -math.inf if improved.any() else len(rows) * max(1, task.d / 16)
        self._descent_cost = (self._descent_cost + cost / len(rows)) / 2
        np.add.at(self._calls_spent, rows, evaluations * cost / evaluations.sum())

    def descend(self, u: np.ndarray, index: np.ndarray) -> Endpoints:
        """Descend from the rows of u, and terminate early the descents that will not reach their incumbent's loss."""
        stopping, settings = self.stopping, self._settings

        def run(descents: Descents) -> None:
            descents.set_objective()
            for _ in range(math.ceil((30 + 20 * self.task.d) / settings.pruning_interval)):
                previous_loss = descents.loss.copy()
                descents.iterate(settings.pruning_interval, settings.tolerance, gauss_newton=not self._hard)
                gap = descents.loss - stopping.best_loss[descents.index]
                fast_enough = gap <= settings.patience * (previous_loss - descents.loss)
                descents.running = descents.running[fast_enough[descents.running]]
                if not len(descents.running):
                    break

        ends = run_in_blocks(self.scaled, u, index, run, margin=settings.margin, radius=settings.radius)
        best = lowest_rows(index, ends.loss)
        best = best[stopping.improves(ends.loss[best], self._earliest_loss[index[best]])]
        self._earliest_u[index[best]], self._earliest_loss[index[best]] = ends.u[best], ends.loss[best]
        return ends

    def basin_hopping(self) -> None:
        """Descend from points near the incumbents for as long as any example improves (monotonic basin hopping)."""
        stopping, strategies = self.stopping, self.strategies
        shared: list[Strategy] = [strategies.reused_displacement] if self.sharing else []
        for strategy in (*shared, strategies.small_perturbation):
            for _ in range(BASIN_HOPPING_ROUNDS):
                index, previous_loss = stopping.unfinished, stopping.best_loss
                if not len(index):
                    return
                self.descend(strategy(index), index)
                if not (stopping.best_loss < previous_loss - max(stopping.tolerance, 1e-7) * abs(previous_loss)).any():
                    break

    def final_descent(self) -> Tensor:
        """Descend to full precision, and return the answers.

        Of equally good minima the earliest is kept, because that is the one to which the user's start leads.
        """
        stopping, index = self.stopping, self.stopping.unfinished
        superseded = stopping.improves(stopping.best_loss[index], self._earliest_loss[index])
        starts = np.where(superseded[:, None], self.strategies.incumbents(index), self._earliest_u[index])
        ends = converge(self.scaled, starts, index)
        x, as_good = to_numpy(self.task.best_x), is_level(ends.loss, stopping.best_loss[index], self.scaled.eps)
        x[index[as_good]] = self.scaled.to_physical(ends.u[as_good])
        return torch.from_numpy(x).to(self.task.low)
