"""The base class of the paper's three network methods: their shared options, and how they build a network."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import nn

from methods.base import Method
from methods.networks.architectures import G2S, S2S
from methods.networks.features import Features
from methods.networks.training_data import seeded
from methods.task import Task


@dataclass(frozen=True, kw_only=True)
class NetworkMethod(Method):
    """A method that trains one of the paper's architectures.

    Parameters
    ----------
    refine : bool, default True
        Whether BFGS refines the result.
    iterations : int, default 1000
        The number of Adam steps.
    blocks : tuple of int, optional
        The feature maps of each G2S block. The default is 32 in each, until the grid is at most 8 wide.
    hidden : tuple of int, optional
        The widths of the hidden dense layers. The default is (64, 64) in G2S and (128, 128, 128) in S2S.
    frequencies : int, default 0
        The number of frequencies in the positional encoding of S2S, or 0 for no encoding.
    standardize : bool, default True
        Whether each input is shifted and scaled to zero mean and unit deviation.
    initialization : {"pytorch", "glorot", "zero-output"}, default "pytorch"
        The initial weights. "zero-output" is PyTorch's with a last layer of zeros, so that the first output is zero.
    """

    refine: bool = True
    iterations: PositiveInt = 1000
    blocks: tuple[PositiveInt, ...] | None = None
    hidden: tuple[PositiveInt, ...] | None = None
    frequencies: NonNegativeInt = 0
    standardize: bool = True
    initialization: Literal["pytorch", "glorot", "zero-output"] = "pytorch"

    def warm_up(self, task: Task) -> None:
        with task.limit(2 * task.n):
            replace(self, iterations=1).solve(task)

    def to_scalars(self, features: Features, outputs: int, extra_scalars: int = 0) -> nn.Module:
        """Build a network with scalar outputs: G2S if there is a grid among the features, otherwise S2S."""
        scalars = features.scalars + extra_scalars
        if not features.grid:
            return S2S(scalars, (128, 128, 128) if self.hidden is None else self.hidden, outputs, self.frequencies)
        depth = math.ceil(math.log2(max(features.grid) / 8))
        blocks = (32,) * depth if self.blocks is None else self.blocks
        hidden = (64, 64) if self.hidden is None else self.hidden
        return G2S(features.grid, features.channels, scalars, blocks, hidden, outputs)

    def initialized(self, make: Callable[[], nn.Module], task: Task) -> nn.Module:
        """Build a network on the task's device, with weights that depend only on the task's generator."""
        with seeded(task):
            network = make().float()
            layers = [layer for layer in network.modules() if isinstance(layer, nn.Linear | nn.Conv2d)]
            for layer in layers:
                assert layer.bias is not None
                if self.initialization == "glorot":
                    nn.init.xavier_uniform_(layer.weight)
                    nn.init.zeros_(layer.bias)
                elif self.initialization == "zero-output" and layer is layers[-1]:
                    nn.init.zeros_(layer.weight)
                    nn.init.zeros_(layer.bias)
        return network.to(task.low.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
