"""Amortised starts for a hard set: one mixture density network proposes them for all examples."""

import numpy as np
import torch

from methods.auto.selection import Strategy
from methods.descent.scaled_task import ScaledTask
from methods.machinery.meter import to_numpy
from methods.networks.mixture import Mixture
from methods.networks.posterior import flattened, most_pairs
from methods.networks.training_data import training_set
from methods.task import Task

LEARNABLE_DIMENSIONS = range(8, 129)
"""Restarts cover a smaller space by themselves, and a network of this size cannot cover a larger one."""
MIN_EXAMPLES, MIN_PAIRS = 8, 2000
PAIRS_SHARE = 0.2
"""This share of the remaining calls is spent on training pairs."""
STEPS = 30
"""The number of training steps is this times the square root of the number of pairs."""
DEVIATION_FACTOR = 0.7
"""Starts are sampled with the mixture's standard deviations multiplied by this factor."""
CANDIDATES = 8
"""The network chooses among this many starts of another strategy."""


def can_learn(task: Task) -> bool:
    return task.d in LEARNABLE_DIMENSIONS and task.n >= MIN_EXAMPLES and PAIRS_SHARE * task.calls_left >= MIN_PAIRS


class LearnedStarts:
    """Trains the network on pairs from the prior, and offers restart strategies that use it."""

    def __init__(self, scaled: ScaledTask) -> None:
        task = self._task = scaled.task
        self._scaled, self._observed = scaled, flattened(task.context, task.target)
        pairs = training_set(task, int(min(PAIRS_SHARE * task.calls_left, most_pairs(self._observed))))
        with task.phase("training"):
            task.network = self._network = Mixture(task, flattened(pairs.context, pairs.target), pairs.x)
            for _ in self._network.train(round(STEPS * len(pairs.x) ** 0.5)):
                pass

    def prediction(self, index: np.ndarray) -> np.ndarray:
        context = {name: value[index] for name, value in self._task.context.items()}
        return self._scaled.to_unit(to_numpy(self._network.predict(context, self._task.target[index])))

    def sample(self, index: np.ndarray) -> np.ndarray:
        return self._scaled.to_unit(to_numpy(self._network.samples(self._observed[index], 1, DEVIATION_FACTOR)[0]))

    def most_likely_of(self, strategy: Strategy) -> Strategy:
        """Return a strategy that draws several starts from `strategy`, and keeps the one of the highest density."""

        def most_likely(index: np.ndarray) -> np.ndarray:
            u = strategy(np.tile(index, CANDIDATES)).reshape(CANDIDATES, len(index), -1)
            x = torch.from_numpy(self._scaled.to_physical(u)).to(self._task.low)
            return u[to_numpy(self._network.log_density(self._observed[index], x)).argmax(0), np.arange(len(index))]

        return most_likely
