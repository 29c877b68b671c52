"""Rounds of restarts, each for the examples whose best point is still in doubt."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from methods.auto.doubt import Doubt
from methods.auto.gradual import Gradual
from methods.auto.learning import Proposals
from methods.auto.starts import Starts
from methods.auto.turns import Turns, Way
from methods.descent.space import Landscape
from methods.descent.trust_region import FIRST_RADIUS, Descents, Ends, converge, in_blocks
from methods.machinery.history import is_level, lowest_rows
from methods.machinery.meter import to_numpy

LARGEST_SHARE = 32
"""No example gets more than this many times the average allowance."""
ROAMING_ROUNDS = 24
FRUITLESS_RESTARTS = 200
"""After so many with no gain at all, confirmed losses are believed."""
HARD_ROUND = 512
"""Descents in a round on a hard problem: enough for a batch, and few enough to build on each other."""


class Pace(NamedTuple):
    """How descents are run."""

    lap: int
    """Steps after which one is dropped if it is too slow."""
    patience: float
    """The laps within which it must be able to catch up with its example's best."""
    radius: float
    margin: float
    tolerance: float


class Search:
    def __init__(self, landscape: Landscape, sharing: bool) -> None:
        self.landscape, self.task, self.sharing = landscape, landscape.task, sharing
        self._allowance, self._began = self.task.calls_left, self.task.calls
        self.doubt, self.starts, self._turns = Doubt(landscape, sharing), Starts(landscape, sharing), Turns(sharing)
        starts = self.starts
        self._ways: list[Way] = [starts.screened, starts.scanned, starts.hopped, starts.anywhere]
        self._ways += [starts.borrowed, starts.echoed] if sharing else []
        self._pace = Pace(5 + min(self.task.d, 40), 20, FIRST_RADIUS, landscape.space.margin, self.doubt.tolerance)
        self._is_hard, self._fruitless = False, 0.0
        self._cost, self._spent = 1.0, np.ones(self.task.n)
        """Calls of a recent descent, and of each example so far."""
        self._held, self._held_loss = np.zeros((self.task.n, self.task.d)), np.full(self.task.n, np.inf)
        """Where the first descent ended that nothing has beaten."""
        self.has_begun = np.zeros(self.task.n, bool)

    def begin(self, index: np.ndarray) -> None:
        """One descent from each example's start, and one from its best screened point."""
        self.has_begun[index] = True
        self.restart(index, [self.starts.given])
        index = index[~self.doubt.exact[index]]
        self.screen(index)
        self.restart(index, [self.starts.screened])

    def screen(self, index: np.ndarray, count: int | None = None) -> None:
        count = count or max(1, int(min(16 * self.task.d, 128, self._allowance / (4 * self.task.n))))
        self.starts.screen(index, count)
        self._spent[index] += count

    def take_as_hard(self, proposals: Proposals | None) -> None:
        """From now on: many short descents, which are dropped as soon as they fall behind, and other starts."""
        starts, self._is_hard, self._turns = self.starts, True, Turns(self.sharing, least_gain=0.03)
        self._pace = Pace(3 + self.task.d // 3, 3, 3 * FIRST_RADIUS, 0.0, max(1e-6, self.doubt.tolerance))
        fresh = proposals.sampled if proposals else starts.anywhere
        self._ways = [
            fresh,
            starts.crossed(fresh, contiguous=True),
            starts.crossed(fresh, contiguous=False),
            starts.leapt,
        ]
        self.restart(self.doubt.open, [proposals.likeliest if proposals else starts.given])
        if proposals:
            self._ways[1:] = map(proposals.likeliest_of, self._ways[1:])
        if self.task.least_squares:
            self._ways.append(Gradual(self.landscape, fresh if proposals else starts.near_given))

    def explore(self) -> None:
        """Rounds, until nothing is in doubt."""
        task, count = self.task, 1
        most_each = (LARGEST_SHARE if self.sharing else 1) * self._allowance / task.n
        while (self._spent < most_each).any():
            is_late = task.calls - self._began > self._allowance / 3 or self._fruitless >= FRUITLESS_RESTARTS
            index = self.doubt.remaining(trusting=(is_late or bool(self.doubt.settled.any())) and not self._is_hard)
            if not len(index := index[self._spent[index] < most_each]):
                break
            # Rounds grow, so that a few hard examples still fill a batch, but never take all that is left.
            affordable = min(task.calls_left, (most_each - self._spent[index]).sum()) / (3 * self._cost)
            index = index[: max(1, int(task.calls_left / (3 * self._cost)))]
            widest = HARD_ROUND / len(index) if self._is_hard else 24
            count = max(1, int(min(2 * count, widest, 24, affordable / len(index))))
            self.round(index, count)

    def round(self, index: np.ndarray, count: int) -> None:
        """So many restarts of each example, in the ways whose turn it is."""
        chosen = [self._turns.next(self._ways, self._cost) for _ in range(count)]
        if self.starts.screened in chosen:
            self.screen(index, math.ceil(chosen.count(self.starts.screened) * self._cost))
        self.restart(index, chosen)

    def restart(self, index: np.ndarray, ways: list[Way]) -> None:
        """One descent per way and example."""
        if not len(index):
            return
        task, doubt, incumbents = self.task, self.doubt, self.starts.incumbents(index)
        began, before, starts, calls = task.calls, doubt.loss, [], []
        for way in ways:
            earlier = task.calls
            starts.append(way(index))
            calls.append(task.calls - earlier)
        rows = np.tile(index, len(ways))
        u, loss, steps = self.descend(np.concatenate(starts), rows)
        doubt.note(rows[steps > 1], loss[steps > 1], before)
        won = doubt.beats(loss, before[rows])
        self.starts.note(u, rows, (u - np.tile(incumbents, (len(ways), 1)))[won])
        for place, way in enumerate(ways):
            own = slice(place * len(index), (place + 1) * len(index))
            spent = calls[place] + (task.calls - began - sum(calls)) * steps[own].sum() / steps.sum()
            self._turns.note(way, spent, before[index], np.where(won, loss, np.inf)[own])
        if self.starts.given not in ways:
            self._fruitless = -math.inf if won.any() else self._fruitless + len(rows) * max(1, task.d / 16)
        self._cost = (self._cost + (task.calls - began) / len(rows)) / 2
        np.add.at(self._spent, rows, steps * (task.calls - began) / steps.sum())

    def descend(self, u: np.ndarray, index: np.ndarray) -> Ends:
        """A descent that is too slow to catch up with its example's best is dropped."""
        doubt, pace = self.doubt, self._pace

        def race(descents: Descents) -> None:
            descents.aim()
            for _ in range(math.ceil((30 + 20 * self.task.d) / pace.lap)):
                before = descents.loss.copy()
                descents.advance(pace.lap, pace.tolerance, measuring=not self._is_hard)
                if not descents.keep(
                    descents.loss - doubt.loss[descents.index] <= pace.patience * (before - descents.loss)
                ):
                    break

        ends, losses, steps = in_blocks(self.landscape, u, index, pace.margin, race, pace.radius)
        lowest = lowest_rows(index, losses)
        lowest = lowest[doubt.beats(losses[lowest], self._held_loss[index[lowest]])]
        self._held[index[lowest]], self._held_loss[index[lowest]] = ends[lowest], losses[lowest]
        return Ends(ends, losses, steps)

    def roam(self) -> None:
        """A rough landscape has many small minima in each basin. Try those nearby, for as long as that pays."""
        for way in [self.starts.echoed] * self.sharing + [self.starts.nudged]:
            for _ in range(ROAMING_ROUNDS):
                index, before = self.doubt.open, self.doubt.loss
                if not len(index):
                    return
                self.descend(way(index), index)
                if not (self.doubt.loss < before - max(self.doubt.tolerance, 1e-7) * np.abs(before)).any():
                    break

    def polish(self) -> Tensor:
        """The answers, after a last descent to full precision.

        Among equally good ones, the first that was found stands: it is the one that the user's start leads to.
        """
        task, index = self.task, self.doubt.open
        is_beaten = self.doubt.beats(self.doubt.loss[index], self._held_loss[index])
        starts = np.where(is_beaten[:, None], self.starts.incumbents(index), self._held[index])
        ends, losses, _ = converge(self.landscape, starts, index)
        x, stands = to_numpy(task.best_x), is_level(losses, self.doubt.loss[index], self.landscape.eps)
        x[index[stands]] = self.landscape.space.to_physical(ends[stands])
        return torch.from_numpy(x).to(task.low)
