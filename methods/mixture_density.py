"""A network learns the distribution of the parameters from pairs, and the simulator picks among its samples."""

from dataclasses import dataclass, replace

from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from methods.base import Method
from methods.networks.mixture import BATCH, Mixture, flattened
from methods.networks.training_data import training_set
from methods.task import Task, calls_per_example

MOST_PAIRS = 2**17
MOST_ENTRIES = 2**25
"""Of all pairs' inputs together, which bounds their memory."""
EPOCHS = 60
"""A small training set is not gone through more often than this, or the network would learn it by heart."""


@dataclass(frozen=True, kw_only=True)
class MixtureDensity(Method):
    """A mixture density network, trained on pairs from the prior; the best of its samples is the fit."""

    name = "mixture-density"

    refine: bool = True
    training_examples: PositiveInt | None = None
    """By default half of the budget, or else 256 for each example; at most 131,072."""
    iterations: PositiveInt = 8000
    """The most Adam steps."""
    learning_rate: PositiveFloat = 3e-3
    hidden: tuple[PositiveInt, ...] = (256, 256, 256)
    components: PositiveInt = 16
    samples: PositiveInt | None = None
    """Scored for each example. By default a fifth of the budget, or else 64."""
    spread: PositiveFloat = 0.5
    """Factor on each Gaussian's deviations when sampling."""

    def warm_up(self, task: Task) -> None:
        replace(self, training_examples=2, iterations=1, samples=1).solve(task)

    def solve(self, task: Task) -> Tensor:
        observed = flattened(task.context, task.target)
        samples = self.samples or calls_per_example(task, share=0.2, otherwise=64)
        affordable = task.n * calls_per_example(task, share=0.5, otherwise=256)
        pairs = training_set(
            task, self.training_examples or min(affordable, MOST_PAIRS, MOST_ENTRIES // observed.shape[1] + 1)
        )
        with task.phase("training"):
            seen = flattened(pairs.context, pairs.target)
            task.network = network = Mixture(task, seen, pairs.x, self.hidden, self.components)
            steps = min(self.iterations, EPOCHS * -(-len(seen) // BATCH))
            for _ in network.train(seen, pairs.x, steps, self.learning_rate):
                task.record(lambda: network.predict(task.context, task.target))
        task.loss(network.predict(task.context, task.target))
        for first in range(1, samples, 16):
            for x in network.samples(observed, min(16, samples - first), self.spread):
                task.loss(x)
        return task.best_x
