"""Adaptive strategy selection, which decides the restart strategy to try next."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

Strategy = Callable[[np.ndarray], np.ndarray]
"""A restart strategy maps k example indices to k starts in the coordinates of the unit cube."""

DISCOUNT = 0.8
"""Older results are discounted by this factor, since a strategy that solved the easy examples may fail on the rest."""


class StrategySelector:
    """Stride scheduling. If `adaptive`, a strategy's share of the calls follows the square of its reward per call.

    An improvement of the loss earns a third for each decade, but at least `min_reward` and at most 1.
    """

    def __init__(self, adaptive: bool, min_reward: float = 1.0) -> None:
        self._adaptive, self._min_reward = adaptive, min_reward
        self._reward: defaultdict[Strategy, float] = defaultdict(float)
        self._descents: defaultdict[Strategy, float] = defaultdict(float)
        self._calls: defaultdict[Strategy, float] = defaultdict(float)
        self._virtual_time: defaultdict[Strategy, float] = defaultdict(float)

    def choose(self, portfolio: Sequence[Strategy], typical_cost: float) -> Strategy:
        """Return the next strategy. `typical_cost`, the calls of one descent, serves as a prior."""
        chosen = min(portfolio, key=lambda each: (self._virtual_time[each], self._descents[each]))
        rates = {each: (self._reward[each] + 0.5) / (self._calls[each] + 3 * typical_cost) for each in portfolio}
        weight = max(rates[chosen] / max(rates.values()), 0.1) ** 2 if self._adaptive else 1
        cost = self._calls[chosen] / self._descents[chosen] if self._descents[chosen] else typical_cost
        self._virtual_time[chosen] += cost / weight
        return chosen

    def record(self, strategy: Strategy, calls: float, before: np.ndarray, after: np.ndarray) -> None:
        """Credit a strategy with descents from the losses `before` to `after`, which is infinite for a failure."""
        decades = np.nan_to_num(np.log10(before / after), nan=0)
        reward = np.where(after < before, (decades / 3).clip(self._min_reward, 1), 0).sum()
        self._reward[strategy] = DISCOUNT * self._reward[strategy] + reward
        self._descents[strategy] = DISCOUNT * self._descents[strategy] + len(before)
        self._calls[strategy] = DISCOUNT * self._calls[strategy] + calls
