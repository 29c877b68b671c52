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


def _window(fields: Tensor) -> tuple[int, int]:
    return min(2, fields.shape[2]), min(2, fields.shape[3])


def halved(fields: Tensor) -> Tensor:
    """Max pooling along each axis that can be halved."""
    return functional.max_pool2d(fields, _window(fields))


def _suits_kernels(fields: Tensor, *channels: int) -> bool:
    return fields.is_cpu and fields.dtype == torch.float32 and not any(count % 16 for count in channels)


class Block(nn.Module):
    """Convolution of size 3 along each axis of the grid, batch normalisation, ReLU and perhaps pooling."""

    def __init__(self, inputs: int, outputs: int, grid: Grid, pool: bool = False) -> None:
        super().__init__()
        size, padding = ((1, 3), (0, 1)) if len(grid) == 1 else ((3, 3), (1, 1))
        self.conv, self.norm = nn.Conv2d(inputs, outputs, size, padding=padding), BatchNorm(outputs)
        self.pool = pool

    def plain(self, fields: Tensor) -> Tensor:
        """The definition, and the path for GPUs and for prediction."""
        fields = self.norm(self.conv(fields))
        return (halved(fields) if self.pool else fields).relu_()  # the two commute; this order has less to do

    def forward(self, fields: Tensor) -> Tensor:
        conv, norm, inputs = self.conv, self.norm, fields.shape[1]
        batch_statistics = self.training and not norm.remember and fields.numel() > inputs
        if not (batch_statistics and _suits_kernels(fields, conv.out_channels, inputs * fields.requires_grad)):
            return self.plain(fields)
        from methods.networks.fused import FusedBlock

        window = _window(fields) if self.pool else (1, 1)
        return FusedBlock.apply(fields, conv.weight, norm.weight, norm.bias, window)


def plain_join(coarse: Tensor, fine: Tensor) -> Tensor:
    """The coarse maps, interpolated linearly to the fine ones' size, and then the fine ones."""
    return torch.cat([functional.interpolate(coarse, fine.shape[2:], mode="bilinear"), fine], 1)


def join(coarse: Tensor, fine: Tensor) -> Tensor:
    if not (_suits_kernels(fine, fine.shape[1]) and coarse.shape[:2] == fine.shape[:2]):
        return plain_join(coarse, fine)
    from methods.networks.fused import FusedJoin

    return FusedJoin.apply(coarse, fine)
