"""Adaptive strategy selection, which decides how the calls are divided among the restart strategies."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

MAX_REWARD, MIN_REWARD = 2.5, 1e-3
"""A restart that improves its incumbent earns the logarithm of the ratio of the losses, kept within these limits."""
MEMORY_SHARE, MEMORY_SUCCESSES = 0.15, 100
"""Results fade over this share of the calls or this many successes, whichever takes longer."""
PRIOR_SUCCESSES = 0.5
"""A strategy starts with this many imaginary successes of a typical size, at twice the average rate."""
INDEPENDENT_DISCOUNT = 0.5
"""The rate of a strategy that ignores the incumbent is multiplied by this, because its records get ever rarer."""
SHARPNESS, MIN_WEIGHT = 3, 0.004
"""A strategy's share of the calls is in proportion to this power of its rate, and at least this times the best's."""
SLICES = 6
"""The restarts that are launched together are divided into about this many batches, each with one strategy."""

Proposal = Callable[[np.ndarray], np.ndarray]
"""A proposal maps k example indices to k starts in the coordinates of the unit cube."""


@dataclass(eq=False)
class Strategy:
    """A way to choose a start, the kind of descent that follows, and the fading record of both."""

    propose: Proposal
    gauss_newton: bool = False
    """Whether its descents pay for Gauss-Newton matrices, or use only BFGS updates."""
    curvature: np.ndarray | None = None
    """If it is given, this is the diagonal of its descents' first Hessian."""
    is_independent: bool = False
    """Whether its starts use neither the incumbent nor the network."""
    relative_cost: float = 1.0
    """Before it has been tried, a restart is taken to cost this many typical ones."""
    reward: float = 0.0
    squared_reward: float = 0.0
    calls: float = 0.0
    restarts: float = 0.0
    virtual_time: float = 0.0

    def fade(self, factor: float) -> None:
        self.reward, self.squared_reward = factor * self.reward, factor * self.squared_reward
        self.calls, self.restarts = factor * self.calls, factor * self.restarts


class StrategySelector:
    """Stride scheduling (Waldspurger and Weihl, 1995), with weights that follow each strategy's reward per call."""

    def __init__(self, allowance: float) -> None:
        self.strategies: list[Strategy] = []
        self._allowance = allowance

    def add(self, *strategies: Strategy) -> None:
        now = min((each.virtual_time for each in self.strategies), default=0.0)
        for strategy in strategies:
            strategy.virtual_time = now
        self.strategies += strategies

    def choose(self, count: int, typical_cost: float) -> np.ndarray:
        """Return the positions of the next `count` strategies. `typical_cost` is the calls of one restart."""
        rates = self._rates(typical_cost)
        weights = np.maximum((rates / rates.max()) ** SHARPNESS, MIN_WEIGHT)
        queue = sorted((each.virtual_time, position) for position, each in enumerate(self.strategies))
        chosen: list[int] = []
        while len(chosen) < count:
            position = queue[0][1]
            strategy = self.strategies[position]
            cost = (strategy.calls + typical_cost * strategy.relative_cost) / (strategy.restarts + 1)
            # A strategy gets many restarts at once, since it simulates their starts as one batch.
            restarts = min(count - len(chosen), math.ceil(count / SLICES * min(1, 2 * typical_cost / cost)))
            strategy.virtual_time += restarts * cost / weights[position]
            heapq.heapreplace(queue, (strategy.virtual_time, position))
            chosen += [position] * restarts
        return np.array(chosen, int)

    def record(self, chosen: np.ndarray, calls: np.ndarray, gain: np.ndarray) -> None:
        """Credit restarts to their strategies. `gain` is the share by which each has lowered its incumbent's loss."""
        age = min(calls.sum() / (MEMORY_SHARE * self._allowance), (gain > 0.01).sum() / MEMORY_SUCCESSES)
        reward = np.where(gain > 0, np.clip(-np.log1p(-gain), MIN_REWARD, MAX_REWARD), 0)
        for position, strategy in enumerate(self.strategies):
            own = chosen == position
            strategy.fade(math.exp(-age))
            strategy.reward += reward[own].sum()
            strategy.squared_reward += np.square(reward[own]).sum()
            strategy.calls += calls[own].sum()
            strategy.restarts += own.sum()

    def _rates(self, typical_cost: float) -> np.ndarray:
        reward, squares, calls, is_independent = np.array(
            [(each.reward, each.squared_reward, each.calls, each.is_independent) for each in self.strategies]
        ).T
        prior_reward = PRIOR_SUCCESSES * (squares.sum() + 1e-4) / (reward.sum() + 1e-2)
        average = (reward.sum() + prior_reward) / (calls.sum() + typical_cost)
        rates = (reward + prior_reward) / (calls + prior_reward / (2 * average))
        return np.where(is_independent, INDEPENDENT_DISCOUNT * rates, rates)
