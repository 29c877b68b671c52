"""A network from what is observed to the parameters, as JPO and supervised training use it."""

import math
from dataclasses import dataclass

import torch
from pydantic import PositiveFloat
from torch import Tensor

from methods.networks.features import Features, grid_of
from methods.networks.layers import in_batches, remember
from methods.networks.options import NetworkMethod
from methods.task import Task
from problems.base import Context
from problems.options import unknown

Inputs = tuple[Tensor, Tensor]


@dataclass(frozen=True, kw_only=True)
class InverseMethod(NetworkMethod):
    inputs: tuple[str, ...] | None = None
    """What the network sees: "target" and names from the context. By default all of them."""
    output_scale: PositiveFloat = 1.0
    """Factor on the network's output z, before the tanh."""


class InverseNetwork:
    """x = mid + half tanh(scale z + atanh((start - mid) / half)), so z = 0 is the start.

    `context` and `target` are the data that it will be trained on.
    """

    def __init__(self, method: InverseMethod, task: Task, context: Context, target: Tensor) -> None:
        self._names = (*context, "target") if method.inputs is None else method.inputs
        for name in self._names or ("",):
            if name != "target" and name not in context:
                raise ValueError(f"{method.name}: {unknown('input', name, [*context, 'target'])}")
        self._all_inputs = method.inputs is None
        sample = self._observed(context, target)
        grid = max(map(grid_of, sample), key=math.prod)
        self._features = Features(sample, grid, method.standardize)
        self.training_inputs = self._features(sample)
        self.module = method.initialized(lambda: method.to_scalars(self._features, task.d), task)
        self._initial = {name: weight.detach().clone() for name, weight in self.module.named_parameters()}
        self._mid, self._half = (task.high + task.low) / 2, (task.high - task.low) / 2
        self._scale = method.output_scale
        self.typical_start = task.start.median(0).values

    def __call__(self, inputs: Inputs, start: Tensor) -> Tensor:
        # A start on the edge of its range would leave the tanh no slope.
        offset = ((start - self._mid) / self._half).clamp(-0.99, 0.99).atanh()
        return self._mid + self._half * torch.tanh(self._scale * self.module(*inputs).to(start) + offset)

    def predict(self, context: Context, target: Tensor, start: Tensor | None = None, *, rough: bool = False) -> Tensor:
        """Points for any examples, each of which gets the same whatever else is in the batch.

        If `rough`, the normalisation has the statistics of the first batch of the training set alone.
        """
        remember(self.module, *(next(in_batches(*self.training_inputs)) if rough else self.training_inputs))
        self.module.eval()
        starts = (self.typical_start if start is None else start).expand(len(target), -1)
        with torch.no_grad():
            batches = in_batches(starts, *self._observed(context, target))
            x = torch.cat([self(self._features(observed), origin) for origin, *observed in batches])
        self.module.train()
        return x

    def weight_change(self) -> dict[str, float]:
        """The mean absolute change since initialisation of each convolution's and dense layer's tensors."""
        return {
            name.replace("block.", "conv.").replace(".conv.", "."): float(
                (weight.detach() - self._initial[name]).abs().mean()
            )
            for name, weight in self.module.named_parameters()
            if "norm" not in name
        }

    def _observed(self, context: Context, target: Tensor) -> list[Tensor]:
        if self._all_inputs:
            return [*(context[name] for name in self._names[:-1]), target]
        return [target if name == "target" else context[name] for name in self._names]
