"""The base class of the methods that learn the posterior from pairs, and let the simulator pick among its samples."""

from abc import abstractmethod
from dataclasses import dataclass, replace

from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from methods.base import Method
from methods.networks.posterior import PosteriorNetwork, flattened, most_pairs
from methods.networks.training_data import Share, training_set
from methods.task import Task, calls_per_example


@dataclass(frozen=True, kw_only=True)
class AmortisedMethod(Method):
    """Amortised inference: a `PosteriorNetwork` is trained on pairs from the prior. Its best sample is the fit.

    Parameters
    ----------
    refine : bool, default True
        Whether BFGS refines the result.
    training_examples : int, optional
        The number of pairs. The default is half of the budget, or 256 per example without one, and at most 262,144.
    training_share : float, default 1
        The largest fraction of a budget that the pairs may take.
    iterations : int, optional
        The number of Adam steps. The default is 20 times the square root of the number of pairs.
    learning_rate : float, default 0.004
        Adam's peak learning rate.
    width : int, default 128
        The width of the hidden layers.
    samples : int, optional
        The points that are simulated for each example. The default is a fifth of the budget, or 64 without one.
    spread : float, default 0.5
        The factor on the deviation of the Gaussian noise from which samples are made.
    """

    gpu_from = 128

    refine: bool = True
    training_examples: PositiveInt | None = None
    iterations: PositiveInt | None = None
    learning_rate: PositiveFloat = 4e-3
    width: PositiveInt = 128
    samples: PositiveInt | None = None
    spread: PositiveFloat = 0.5
    training_share: Share = 1.0

    def warm_up(self, task: Task) -> None:
        replace(self, training_examples=2, iterations=1, samples=1).solve(task)

    @abstractmethod
    def network(self, task: Task, observed: Tensor, x: Tensor) -> PosteriorNetwork:
        """Build the untrained network for these pairs."""

    def solve(self, task: Task) -> Tensor:
        observed = flattened(task.context, task.target)
        samples = self.samples or calls_per_example(task, share=0.2, otherwise=64)
        affordable = task.n * calls_per_example(task, share=0.5, otherwise=256)
        count = self.training_examples or min(affordable, most_pairs(observed))
        pairs = training_set(task, count, self.training_share)
        with task.phase("training"):
            task.network = network = self.network(task, flattened(pairs.context, pairs.target), pairs.x)
            for _ in network.train(self.iterations or round(20 * len(pairs.x) ** 0.5), self.learning_rate):
                task.record(lambda: network.predict(task.context, task.target))
        task.loss(network.predict(task.context, task.target))
        for first in range(1, samples, 16):
            for x in network.samples(observed, min(16, samples - first), self.spread):
                task.loss(x)
        return task.best_x
