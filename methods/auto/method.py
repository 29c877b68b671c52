"""Rounds of restarts, each for the examples whose best point is still in doubt."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pydantic import PositiveInt
from torch import Tensor

from methods.auto.descent import Ends, descend
from methods.auto.space import Landscape, Space
from methods.auto.starts import Starts
from methods.base import Method
from methods.machinery.meter import to_numpy
from methods.task import Task

Way = Callable[[np.ndarray], np.ndarray]

SMALLEST_SET = 8
"""Fewer examples still get the calls of this many, since they have no easy ones to save on."""
LARGEST_SHARE = 32
"""No example gets more than this many times the average allowance."""
CONFIRMATIONS = 3
"""Descents that must end at an inexact best loss before it is believed."""
ROAMING_ROUNDS = 24
SEARCH_SHARE = 0.94
"""Of the allowance. The rest is kept back for the last descent."""
EXPLORING_SHARE = 0.6
"""Of the calls left after the first descents. The rest is kept back for roaming."""


@dataclass(frozen=True)
class Auto(Method):
    """Screening, trust-region descents and restarts, with the calls spent where doubt remains."""

    name = "auto"

    calls: PositiveInt | None = None
    """The allowance per example, on average. By default the budget, or else max(300, 250 d, 33 d^2)."""
    confine: bool = False
    """Whether the ranges are hard bounds. Otherwise descents may leave them."""

    def solve(self, task: Task) -> Tensor:
        allowance = task.calls_left
        if self.calls is not None:
            allowance = min(allowance, self.calls * task.n)
        elif math.isinf(allowance):
            allowance = max(300, 250 * task.d, 33 * task.d**2) * max(task.n, SMALLEST_SET)
        with np.errstate(all="ignore"), task.limit(allowance):
            search = _Search(task, self.confine)
            with task.limit(SEARCH_SHARE * allowance):
                search.begin()
                with task.limit(EXPLORING_SHARE * task.calls_left):
                    search.explore()
                search.roam()
                search.explore()  # with what a smooth landscape has left over
            search.polish()
        return task.best_x


class _Search:
    def __init__(self, task: Task, confined: bool) -> None:
        self.task, self.confined = task, confined
        rng = np.random.default_rng(task.draw_seed())
        self.landscape = Landscape(task, Space(to_numpy(task.low), to_numpy(task.high), confined, rng))
        self.starts = Starts(self.landscape, rng)
        self.tolerance = self.landscape.eps**0.5 / 3
        self.allowance, self.began = task.calls_left, task.calls
        self.cost = self.spent_each = 0.0
        """Calls of a descent, and of the restarts so far on an example that was always in doubt."""
        self.confirmations = np.zeros(task.n)
        self.rounding_loss = np.full(task.n, -np.inf)
        self.tries: Counter[Way] = Counter()
        self.wins: Counter[Way] = Counter()
        self.turns: defaultdict[Way, float] = defaultdict(float)

    def begin(self) -> None:
        """One descent from each example's best screened point, and one from its start."""
        task, starts, everyone = self.task, self.starts, np.arange(self.task.n)
        start_loss = to_numpy(task.loss(task.start))
        if task.least_squares:
            size = np.square(to_numpy(task.target)).reshape(task.n, -1).sum(1)
            scale = np.where(size > 0, np.minimum(size, start_loss), np.nan_to_num(start_loss, posinf=0))
            self.rounding_loss = self.landscape.eps**1.25 * scale
        starts.screen(everyone, max(1, int(min(16 * task.d, self.allowance / (4 * task.n)))))
        self.cost = self.restart(everyone, [starts.screened])
        given = self.landscape.space.to_unit(to_numpy(task.start)).clip(0, 1)
        self.restart(everyone[~self.exact()], [lambda index: given[index]])
        self.tries.clear()
        self.wins.clear()  # the first descents had nothing to beat

    def explore(self) -> None:
        task, starts = self.task, self.starts
        ways: list[Way] = [starts.borrowed, starts.screened, starts.scanned, starts.hopped, starts.anywhere]
        count = 1
        while self.spent_each <= LARGEST_SHARE * self.allowance / task.n:
            index = self.in_doubt(trusting=task.calls - self.began > self.allowance / 3)
            if not len(index):
                break
            # Rounds grow, so that a few hard examples still fill a batch, but never take all that is left.
            affordable = task.calls_left / (3 * self.cost)
            index = index[: max(1, int(affordable))]
            count = max(1, int(min(2 * count, 24, affordable / len(index))))
            before = task.calls
            chosen = [self.next_way(ways) for _ in range(count)]
            if starts.screened in chosen:
                starts.screen(index, math.ceil(chosen.count(starts.screened) * self.cost))
            self.cost = (self.cost + self.restart(index, chosen)) / 2
            self.spent_each += (task.calls - before) / len(index)

    def roam(self) -> None:
        """A rough landscape has many small minima in each basin. Try those nearby, for as long as that pays."""
        for _ in range(ROAMING_ROUNDS):
            index, before = np.flatnonzero(~self.exact()), self.best_loss()
            if not len(index):
                break
            self.descend(self.starts.nudged(index), index)
            if not (self.best_loss() < before - self.tolerance * np.abs(before)).any():
                break

    def next_way(self, ways: list[Way]) -> Way:
        """Ways take turns in proportion to how often they have beaten an incumbent."""
        way = min(ways, key=lambda way: self.turns[way])
        self.turns[way] += (self.tries[way] + 10) / (self.wins[way] + 2)
        return way

    def restart(self, index: np.ndarray, ways: list[Way]) -> float:
        """One descent per way and example. Gives the calls that each took, on average."""
        if not len(index):
            return 0.0
        task, before, incumbent = self.task, self.task.calls, self.best_loss()
        rows = np.tile(index, len(ways))
        u = np.concatenate([way(index) for way in ways])
        ends = self.descend(u, rows)
        self.starts.strike_off(ends.u, rows)
        best = self.best_loss()
        level = best + 30 * self.tolerance * np.abs(best)
        won = ends.loss + 30 * self.tolerance * np.abs(ends.loss) < incumbent[rows]
        for way, wins in zip(ways, won.reshape(len(ways), -1).sum(1), strict=True):
            self.tries[way] += len(index)
            self.wins[way] += int(wins)
        self.confirmations[incumbent > level] = 0
        np.add.at(self.confirmations, rows, ends.moved & (ends.loss <= level[rows]))
        return (task.calls - before) / len(rows)

    def descend(self, u: np.ndarray, rows: np.ndarray) -> Ends:
        margin, steps = self.landscape.space.margin, 30 + 20 * self.task.d
        return descend(self.landscape, u, rows, margin=margin, tolerance=self.tolerance, steps=steps)

    def best_loss(self) -> np.ndarray:
        return to_numpy(self.task.best_loss)

    def exact(self) -> np.ndarray:
        return self.best_loss() <= self.rounding_loss

    def in_doubt(self, trusting: bool) -> np.ndarray:
        """The examples that deserve more calls, the most doubtful first.

        An exact fit is certain. Where exact fits are rare, a loss is taken as noise once it has been
        confirmed and does not stand out from the others, but only when `trusting`.
        """
        loss, exact = self.best_loss(), self.exact()
        doubt = ~exact
        if trusting and exact.mean() < 0.1:
            low, typical = np.quantile(loss, [0.1, 0.3], method="lower")
            ordinary = loss <= typical + 6 * (typical - low)
            doubt &= self.confirmations < np.where(ordinary, CONFIRMATIONS, 4 * CONFIRMATIONS)
        order = np.lexsort((-loss, self.confirmations))
        return order[doubt[order]]

    def polish(self) -> None:
        index = np.flatnonzero(~self.exact())
        if len(index):
            u, eps = self.starts.incumbents[index], self.landscape.eps
            descend(
                self.landscape,
                u,
                index,
                margin=0 if self.confined else np.inf,
                tolerance=eps,
                steps=200 * self.task.d,
            )
