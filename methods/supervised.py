"""Supervised training: JPO's network, fitted to pairs from the prior and never to the simulator."""

from dataclasses import dataclass

from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from methods.networks.inverse import InverseMethod, InverseNetwork
from methods.networks.training_data import Share, training_set
from methods.task import Task


@dataclass(frozen=True, kw_only=True)
class Supervised(InverseMethod):
    """A network trained on pairs from the prior; its last prediction is the fit.

    It also has the options of `NetworkMethod` (`refine`, `iterations`, `blocks`, `hidden`, `frequencies`,
    `standardize`, `initialization`) and of `InverseMethod` (`inputs`, `output_scale`).

    Parameters
    ----------
    learning_rate : float, default 0.001
        Adam's learning rate.
    training_examples : int, optional
        The number of pairs. The default is the number of examples to solve.
    training_share : float, default 1
        The largest fraction of a budget that the pairs may take.
    """

    name = "supervised"
    gpu_from = 128

    learning_rate: PositiveFloat = 1e-3
    training_examples: PositiveInt | None = None
    training_share: Share = 1.0

    def solve(self, task: Task) -> Tensor:
        pairs = training_set(task, self.training_examples, self.training_share)
        with task.phase("training"):
            task.network = network = InverseNetwork(self, task, pairs.context, pairs.target)
            network.regress(task, pairs.x, self.iterations, self.learning_rate)
            return network.predict(task.context, task.target)
