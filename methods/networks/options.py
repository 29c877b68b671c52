"""What the three network methods share: their options, and how a network is made and trained."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Literal

import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import nn

from methods.base import Method
from methods.networks.architectures import G2S, S2S
from methods.networks.features import Features
from methods.task import Task


@dataclass(frozen=True, kw_only=True)
class NetworkMethod(Method):
    refine: bool = True
    iterations: PositiveInt = 1000
    """Adam steps."""
    blocks: tuple[PositiveInt, ...] | None = None
    """Feature maps of each G2S block. By default 32 in each, until the grid is at most 8 wide."""
    hidden: tuple[PositiveInt, ...] | None = None
    """Widths of the hidden dense layers. By default 64, 64 in G2S and 128, 128, 128 in S2S."""
    frequencies: NonNegativeInt = 0
    """Frequencies of S2S's positional encoding; 0 for none."""
    standardize: bool = True
    """Whether each input is shifted and scaled to zero mean and unit deviation."""
    initialization: Literal["pytorch", "glorot", "zero-output"] = "pytorch"
    """`zero-output` is PyTorch's with a last layer of zeros, so that training begins at the start."""

    def warm_up(self, task: Task) -> None:
        with task.limit(2 * task.n):
            replace(self, iterations=1).solve(task)

    def to_scalars(self, features: Features, outputs: int, extra_scalars: int = 0) -> nn.Module:
        """G2S if there is a grid among the features, otherwise S2S."""
        scalars = features.scalars + extra_scalars
        if not features.grid:
            return S2S(scalars, (128, 128, 128) if self.hidden is None else self.hidden, outputs, self.frequencies)
        depth = math.ceil(math.log2(max(features.grid) / 8))
        blocks = (32,) * depth if self.blocks is None else self.blocks
        hidden = (64, 64) if self.hidden is None else self.hidden
        return G2S(features.grid, features.channels, scalars, blocks, hidden, outputs)

    def initialized(self, make: Callable[[], nn.Module], task: Task) -> nn.Module:
        """A network on the task's device, with weights that depend on the task's generator alone."""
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


@contextmanager
def seeded(task: Task) -> Iterator[None]:
    """Layers that are made in this block draw their weights from the task's generator."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(task.draw_seed())
        yield


def adam(network: nn.Module, learning_rate: float) -> torch.optim.Adam:
    return torch.optim.Adam(network.parameters(), learning_rate, fused=True)
