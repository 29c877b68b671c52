"""The network from observations to parameters that JPO and supervised training share."""

import math
from copy import copy, deepcopy
from dataclasses import dataclass

import torch
from pydantic import PositiveFloat
from torch import Tensor

from methods.networks.base import NetworkMethod
from methods.networks.features import Features, grid_of
from methods.networks.layers import in_batches, recalibrate_batch_norm
from methods.networks.training_data import adam, batches, gradient_step
from methods.task import Task
from problems.base import Context
from problems.support.options import unknown

Inputs = tuple[Tensor, Tensor]


@dataclass(frozen=True, kw_only=True)
class InverseMethod(NetworkMethod):
    """A method that trains an `InverseNetwork`. It has the options of `NetworkMethod`, and two more.

    Parameters
    ----------
    inputs : tuple of str, optional
        What the network sees, among "target" and the names in the context. The default is all of them.
    output_scale : float, default 1
        The factor on the network's output z, before the tanh.
    """

    inputs: tuple[str, ...] | None = None
    output_scale: PositiveFloat = 1.0


class InverseNetwork:
    """A network whose output z is mapped into the ranges, such that z = 0 gives the start.

    The map is x = mid + half tanh(scale z + atanh((start - mid) / half)). `context` and `target` are the training data.
    """

    def __init__(self, method: InverseMethod, task: Task, context: Context, target: Tensor) -> None:
        self._names = (*context, "target") if method.inputs is None else method.inputs
        for name in self._names or ("",):  # an empty list of inputs is reported as an unknown one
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
        # A start on the edge of its range would saturate the tanh.
        offset = ((start - self._mid) / self._half).clamp(-0.99, 0.99).atanh()
        return self._mid + self._half * torch.tanh(self._scale * self.module(*inputs).to(start) + offset)

    def regress(self, task: Task, x: Tensor, steps: int, learning_rate: float) -> None:
        """Train with Adam on the squared error from `x` (k, d), the true parameters of the training data."""
        optimizer = adam(self.module, learning_rate)
        for fields, scalars, truth in batches(task, (*self.training_inputs, x), steps):
            task.record(lambda: self.predict(task.context, task.target, rough=True))
            # Errors are scaled by the ranges, or the parameter with the largest values would dominate.
            error = (self((fields, scalars), self.typical_start) - truth) / (task.high - task.low)
            gradient_step(optimizer, error.square().sum())

    def for_examples(self, context: Context, target: Tensor) -> "InverseNetwork":
        """Return a copy with the same weights and input scaling, whose training data are these examples."""
        network = copy(self)
        network.module = deepcopy(self.module)
        network.training_inputs = self._features(self._observed(context, target))
        return network

    def predict(self, context: Context, target: Tensor, start: Tensor | None = None, *, rough: bool = False) -> Tensor:
        """Return points (k, d) for any examples. An example's point does not depend on the others in the batch.

        If `rough`, batch normalisation uses the statistics of only the first batch of the training set.
        """
        calibration = next(in_batches(*self.training_inputs)) if rough else self.training_inputs
        recalibrate_batch_norm(self.module, *calibration)
        starts = (self.typical_start if start is None else start).expand(len(target), -1)
        with torch.no_grad():
            parts = in_batches(starts, *self._observed(context, target))
            x = torch.cat([self(self._features(observed), origin) for origin, *observed in parts])
        self.module.train()
        return x

    def weight_change(self) -> dict[str, float]:
        """Return the mean absolute change since initialisation of each convolution's and dense layer's tensors."""
        weights = {name: weight.detach() for name, weight in self.module.named_parameters() if "norm" not in name}
        return {
            name.replace("block.", "conv.").replace(".conv.", "."): float((weight - self._initial[name]).abs().mean())
            for name, weight in weights.items()
        }

    def _observed(self, context: Context, target: Tensor) -> list[Tensor]:
        if self._all_inputs:
            return [*(context[name] for name in self._names[:-1]), target]
        return [target if name == "target" else context[name] for name in self._names]
