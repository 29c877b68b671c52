"""A network learns the distribution of the parameters from pairs, and the simulator picks among its samples."""

from dataclasses import dataclass, replace

from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from methods.base import Method
from methods.networks.mixture import Mixture, flattened, most_pairs
from methods.networks.training_data import training_set
from methods.task import Task, calls_per_example


@dataclass(frozen=True, kw_only=True)
class MixtureDensity(Method):
    """A mixture density network, trained on pairs from the prior; the best of its samples is the fit."""

    name = "mixture-density"
    gpu_from = 128

    refine: bool = True
    training_examples: PositiveInt | None = None
    """By default half of the budget, or else 256 for each example; at most 262,144."""
    iterations: PositiveInt | None = None
    """Adam steps. By default 20 times the root of the number of pairs."""
    learning_rate: PositiveFloat = 4e-3
    width: PositiveInt = 128
    components: PositiveInt | None = None
    """Gaussians. By default 240 / d, from 2 to 24."""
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
        pairs = training_set(task, self.training_examples or min(affordable, most_pairs(observed)))
        with task.phase("training"):
            task.network = network = Mixture(
                task, flattened(pairs.context, pairs.target), pairs.x, self.width, self.components
            )
            for _ in network.train(self.iterations or round(20 * len(pairs.x) ** 0.5), self.learning_rate):
                task.record(lambda: network.predict(task.context, task.target))
        task.loss(network.predict(task.context, task.target))
        for first in range(1, samples, 16):
            for x in network.samples(observed, min(16, samples - first), self.spread):
                task.loss(x)
        return task.best_x
