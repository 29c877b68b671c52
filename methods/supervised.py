"""Supervised training: JPO's network, fitted to pairs from the prior and never to the simulator."""

from dataclasses import dataclass

from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from methods.networks.inverse import InverseMethod, InverseNetwork
from methods.networks.options import adam
from methods.networks.training_data import Share, batches, training_set
from methods.task import Task


@dataclass(frozen=True, kw_only=True)
class Supervised(InverseMethod):
    """A network trained on pairs from the prior; its last prediction is the fit."""

    name = "supervised"
    gpu_from = 128

    learning_rate: PositiveFloat = 1e-3
    training_examples: PositiveInt | None = None
    """By default as many as there are examples to solve."""
    training_share: Share = 1.0
    """The most of a budget that the pairs may take."""

    def solve(self, task: Task) -> Tensor:
        pairs = training_set(task, self.training_examples, self.training_share)
        with task.phase("training"):
            task.network = network = InverseNetwork(self, task, pairs.context, pairs.target)
            optimizer = adam(network.module, self.learning_rate)
            for fields, scalars, x in batches(task, (*network.training_inputs, pairs.x), self.iterations):
                task.record(lambda: network.predict(task.context, task.target, rough=True))
                # In shares of each range, or only the parameter with the largest numbers would be learnt.
                error = (network((fields, scalars), network.typical_start) - x) / (task.high - task.low)
                optimizer.zero_grad()
                error.square().sum().backward()
                optimizer.step()
            return network.predict(task.context, task.target)
