"""The layers that the architectures share."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn import functional

from methods.networks.features import Grid


class BatchNorm(nn.Module):
    """Batch normalisation that is exact at test time and accepts a batch of one.

    Training is on whole data sets, so there is no running average: `remembering` keeps the statistics
    of one batch. A single value per channel has none, and passes through unnormalised.
    """

    mean: Tensor
    variance: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.weight, self.bias = nn.Parameter(torch.ones(channels)), nn.Parameter(torch.zeros(channels))
        self.register_buffer("mean", torch.zeros(channels))
        self.register_buffer("variance", torch.ones(channels))
        self.remember = False

    def forward(self, values: Tensor) -> Tensor:
        if values.numel() > values.shape[1]:
            if self.remember:
                self.variance, self.mean = torch.var_mean(values, [0, *range(2, values.ndim)], correction=0)
            elif self.training:
                return functional.batch_norm(values, None, None, self.weight, self.bias, training=True)
        return functional.batch_norm(values, self.mean, self.variance, self.weight, self.bias)


@contextmanager
def remembering(network: nn.Module) -> Iterator[None]:
    """Keep the statistics of the batch that passes in this block, for use after `network.eval()`."""
    norms = [module for module in network.modules() if isinstance(module, BatchNorm)]
    for norm in norms:
        norm.remember = True
    try:
        with torch.no_grad():
            yield
    finally:
        for norm in norms:
            norm.remember = False


def convolution(inputs: int, outputs: int, grid: Grid) -> nn.Conv2d:
    """Kernel size 3 along each axis of the grid, which keeps its size."""
    size, padding = ((1, 3), (0, 1)) if len(grid) == 1 else ((3, 3), (1, 1))
    return nn.Conv2d(inputs, outputs, size, padding=padding)


def pooling_window(shape: Grid) -> tuple[int, int]:
    """Halves each axis of a (height, width) that can be halved."""
    return min(2, shape[0]), min(2, shape[1])


def halved(fields: Tensor) -> Tensor:
    return functional.max_pool2d(fields, pooling_window(fields.shape[2:]))
