"""Learned starts: one network proposes them for all examples, if the trial of a briefly trained one succeeds."""

import numpy as np
import torch
from torch import Tensor

from methods.auto.continuation import with_continuation
from methods.auto.noise import missing_noise
from methods.auto.search import Search
from methods.auto.selection import Strategy
from methods.machinery.meter import to_numpy
from methods.networks.autoregressive import Autoregressive
from methods.networks.posterior import flattened, most_pairs
from methods.networks.training_data import training_set
from problems.base import Pairs

MIN_UNSOLVED = 0.15
"""A network is tried if more than this share of the pilot seems unsolved."""
MAX_PARAMETERS = 128
"""A network of this size cannot cover a larger space."""
PAIRS_SHARE, MIN_PAIRS = 0.25, 2000
"""This share of the remaining calls is spent on training pairs. With fewer pairs than this, nothing is learned."""
STEPS, MAX_EPOCHS = 8.4, 25
"""The training takes this many steps times the square root of the number of pairs, but no more epochs than this."""
LEARNING_RATE = 6e-3
TRIAL_PAIRS, TRIAL_STEPS, TRIAL_EPOCHS = 16384, 256, 12
"""The trial has at most this many pairs, steps and epochs, and at most half of all pairs."""
MIN_INFORMATION = 0.35
"""The trial succeeds with this many nats per parameter on new pairs. To know only a uniform prior is worth 0.18."""
SPREADS = 0.4, 1.0
"""The network's standard deviations are multiplied by a random factor between these two."""
CANDIDATES = 6
"""Where starts are chosen by their loss or by their density, it is among this many."""


def learn_if_it_pays(search: Search) -> None:
    """Add the network's strategies to the search, if many examples are unsolved and the trial succeeds."""
    task, strategies = search.task, search.strategies
    if search.allocation.unsolved_share() <= MIN_UNSOLVED or task.d > MAX_PARAMETERS:
        return
    observed, batch = flattened(task.context, task.target), Autoregressive.batch_size
    pairs = int(min(PAIRS_SHARE * task.calls_left, most_pairs(observed)))
    if pairs < MIN_PAIRS:
        return
    search.prepare_all_strategies()
    # Scans find the terms of a sum one by one, at far less cost than a network.
    if strategies.prior is None or strategies.has_terms:
        return
    trial_pairs = min(TRIAL_PAIRS, pairs // 2)
    learned = LearnedStarts(search, observed, trial_pairs)
    learned.train(min(TRIAL_STEPS, TRIAL_EPOCHS * trial_pairs // batch))
    if not learned.information() >= MIN_INFORMATION:
        return
    learned.network.add_pairs(*learned.pairs(pairs - trial_pairs))
    learned.train(round(min(STEPS * pairs**0.5, MAX_EPOCHS * pairs / batch)))
    task.network = learned.network
    # The records fade, so that the network's strategies do not compete with gains that were easy at the beginning.
    for strategy in search.selector.strategies:
        strategy.fade(0.3)
    search.selector.add(*learned.strategies())


class LearnedStarts:
    """Trains the network on pairs from the prior, and offers restart strategies that use it."""

    def __init__(self, search: Search, observed: Tensor, pairs: int) -> None:
        self._scaled, self._task, self._strategies = search.scaled, search.task, search.strategies
        task, first = self._task, training_set(self._task, pairs)
        targets = to_numpy(task.target).reshape(task.n, -1)
        self._noise = missing_noise(to_numpy(first.target).reshape(len(first.x), -1), targets)
        if task.least_squares:  # no fit can be better than the noise allows
            self._noise = min(self._noise, (2 * search.incumbents.loss.min() / targets.shape[1]) ** 0.5)
        self._observed, self.network = observed, Autoregressive(task, *self._with_noise(first))

    def pairs(self, count: int) -> tuple[Tensor, Tensor]:
        """Draw observations with their parameters."""
        return self._with_noise(training_set(self._task, count))

    def _with_noise(self, pairs: Pairs) -> tuple[Tensor, Tensor]:
        target = pairs.target
        if self._noise > 0:
            target = target + self._noise * torch.randn(target.shape, generator=self._task.rng).to(target)
        return flattened(pairs.context, target), pairs.x

    def train(self, steps: int) -> None:
        with self._task.phase("training"):
            for _ in self.network.train(steps, LEARNING_RATE):
                pass

    def information(self) -> float:
        """Return the log density of new pairs per parameter, above that of a Gaussian with the prior's variance."""
        observed, x = self.pairs(256)
        return float(self.network.log_density(observed, x[None]).mean()) / self._task.d + 0.5

    def strategies(self) -> list[Strategy]:
        strategies = [Strategy(self.sample), Strategy(self._best_sample), Strategy(self._crossed)]
        if self._task.least_squares:
            continued = with_continuation(self._scaled, self.sample)
            strategies.append(Strategy(continued, relative_cost=4))
        return strategies

    def sample(self, index: np.ndarray) -> np.ndarray:
        x = self.network.samples(self._observed[index], 1, self._scaled.rng.uniform(*SPREADS))
        return self._scaled.to_unit(to_numpy(x[0]))

    def _best_sample(self, index: np.ndarray) -> np.ndarray:
        return self._scaled.best_of(self.sample(np.tile(index, CANDIDATES)).reshape(CANDIDATES, len(index), -1), index)

    def _crossed(self, index: np.ndarray) -> np.ndarray:
        """Cross the incumbent with several samples, and keep the result of the highest density. This costs no call."""
        u = self._strategies.crossed(self.sample, np.tile(index, CANDIDATES)).reshape(CANDIDATES, len(index), -1)
        x = torch.from_numpy(self._scaled.to_physical(u)).to(self._task.low)
        return u[to_numpy(self.network.log_density(self._observed[index], x)).argmax(0), np.arange(len(index))]
