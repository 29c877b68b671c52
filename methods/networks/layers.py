"""The layers that the architectures share."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import torch
from torch import Tensor, nn
from torch.nn import functional

from methods.networks.features import Grid

PREDICTED_AT_ONCE = 4096


class BatchNorm(nn.Module):
    """Batch normalisation that is exact at test time and accepts a batch of one.

    There is no running average: `remember` keeps the statistics of a whole data set. A single value per
    channel has none, and passes through unnormalised.
    """

    mean: Tensor
    variance: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.weight, self.bias = nn.Parameter(torch.ones(channels)), nn.Parameter(torch.zeros(channels))
        self.register_buffer("mean", torch.zeros(channels))
        self.register_buffer("variance", torch.ones(channels))
        self.watcher: Callable[[BatchNorm, Tensor], None] | None = None

    def forward(self, values: Tensor) -> Tensor:
        if self.watcher:
            self.watcher(self, values)
        elif self.training and values.numel() > values.shape[1]:
            return functional.batch_norm(values, None, None, self.weight, self.bias, training=True)
        return functional.batch_norm(values, self.mean, self.variance, self.weight, self.bias)


def in_batches(*tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    return zip(*(tensor.split(PREDICTED_AT_ONCE) for tensor in tensors), strict=True)


class _Measured(Exception):
    """Ends a batch's pass at the first layer whose statistics are not yet known."""


@torch.no_grad()
def remember(network: nn.Module, *inputs: Tensor) -> None:
    """Keep the statistics of these data, for use after `network.eval()`.

    A layer's statistics depend on those before it, so data of several batches take a pass for each layer.
    """
    norms = [module for module in network.modules() if isinstance(module, BatchNorm)]
    unknown, batches = set(norms), list(in_batches(*inputs))
    seen: list[tuple[Tensor, Tensor]] = []

    def watch(norm: BatchNorm, values: Tensor) -> None:
        if norm not in unknown:
            return
        seen.append(torch.var_mean(values, [0, *range(2, values.ndim)], correction=0))
        if len(seen) < len(batches):
            raise _Measured
        variances, means = map(torch.stack, zip(*seen, strict=True))
        if len(batches) > 1 or values.numel() > values.shape[1]:
            shares = means.new_tensor([[len(batch[0]) / len(inputs[0])] for batch in batches])
            norm.mean = (shares * means).sum(0)
            norm.variance = (shares * (variances + (means - norm.mean).square())).sum(0)
        unknown.remove(norm)
        seen.clear()
        if len(batches) > 1:
            raise _Measured

    try:
        for norm in norms:
            norm.watcher = watch
        while unknown:
            for batch in batches:
                with suppress(_Measured):
                    network(*batch)
    finally:
        for norm in norms:
            norm.watcher = None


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
        batch_statistics = self.training and not norm.watcher and fields.numel() > inputs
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
