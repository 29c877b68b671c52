"""Which way of restarting is tried next."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

Way = Callable[[np.ndarray], np.ndarray]
"""From examples to a start for each, in the unit cube."""


class Turns:
    """Ways get calls in proportion to the square of what a call of theirs has gained."""

    def __init__(self, adaptive: bool, least_gain: float = 1.0) -> None:
        """Beating an incumbent by three decades gains 1, and beating it at all gains `least_gain`."""
        self._adaptive, self._least_gain = adaptive, least_gain
        self._gain: defaultdict[Way, float] = defaultdict(float)
        self._tries: defaultdict[Way, float] = defaultdict(float)
        self._calls: defaultdict[Way, float] = defaultdict(float)
        self._due: defaultdict[Way, float] = defaultdict(float)

    def cost(self, way: Way, otherwise: float) -> float:
        """The calls of one descent."""
        return self._calls[way] / self._tries[way] if self._tries[way] else otherwise

    def next(self, ways: Sequence[Way], usual_cost: float) -> Way:
        way = min(ways, key=lambda way: (self._due[way], self._tries[way]))
        rates = [(self._gain[each] + 0.5) / (self._calls[each] + 3 * usual_cost) for each in ways]
        merit = max(rates[ways.index(way)] / max(rates), 0.1) ** 2 if self._adaptive else 1
        self._due[way] += self.cost(way, usual_cost) / merit
        return way

    def note(self, way: Way, calls: float, before: np.ndarray, after: np.ndarray) -> None:
        """`after` is where its descents ended, or infinity where they beat nothing."""
        decades = np.nan_to_num(np.log10(before / after), nan=0)
        fading = 0.8  # a way that found the easy examples' answers may do nothing for the rest
        self._gain[way] = (
            fading * self._gain[way] + np.where(after < before, (decades / 3).clip(self._least_gain, 1), 0).sum()
        )
        self._tries[way] = fading * self._tries[way] + len(before)
        self._calls[way] = fading * self._calls[way] + calls
