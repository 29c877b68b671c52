"""The layers that the architectures share."""

from collections.abc import Iterator
from contextlib import suppress

import torch
from torch import Tensor, nn
from torch.nn import functional

from methods.networks.features import GridShape

PREDICTION_BATCH = 4096


class BatchNorm(nn.Module):
    """Batch normalisation that is exact at test time and accepts a batch of one.

    It keeps no running average: `recalibrate_batch_norm` computes the statistics of a whole data set. A single value
    per channel has no statistics, and passes through unnormalised.
    """

    mean: Tensor
    variance: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.weight, self.bias = nn.Parameter(torch.ones(channels)), nn.Parameter(torch.zeros(channels))
        self.register_buffer("mean", torch.zeros(channels))
        self.register_buffer("variance", torch.ones(channels))

    def forward(self, values: Tensor) -> Tensor:
        if self.training and values.numel() > values.shape[1]:
            return functional.batch_norm(values, None, None, self.weight, self.bias, training=True)
        return functional.batch_norm(values, self.mean, self.variance, self.weight, self.bias)


def in_batches(*tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    return zip(*(tensor.split(PREDICTION_BATCH) for tensor in tensors), strict=True)


class _StopPass(Exception):
    """Ends a batch's forward pass at the first layer whose statistics are not yet known."""


@torch.no_grad()
def recalibrate_batch_norm(network: nn.Module, *inputs: Tensor) -> None:
    """Put the network into evaluation mode, and give every BatchNorm the exact statistics of these data.

    A layer's statistics depend on those of the layers before it. Data that fill several batches therefore take one
    pass for each layer.
    """
    batches = list(in_batches(*inputs))
    moments: list[tuple[Tensor, Tensor]] = []

    def measure(norm: BatchNorm, args: tuple[Tensor]) -> None:
        (values,) = args
        moments.append(torch.var_mean(values, [0, *range(2, values.ndim)], correction=0))
        if len(moments) == len(batches):
            if len(batches) > 1 or values.numel() > values.shape[1]:
                variances, means = map(torch.stack, zip(*moments, strict=True))
                weights = means.new_tensor([[len(batch[0]) / len(inputs[0])] for batch in batches])
                norm.mean = (weights * means).sum(0)
                norm.variance = (weights * (variances + (means - norm.mean).square())).sum(0)
            hooks.pop(norm).remove()
            moments.clear()
        if len(batches) > 1:
            raise _StopPass

    network.eval()
    hooks = {norm: norm.register_forward_pre_hook(measure) for norm in network.modules() if isinstance(norm, BatchNorm)}
    try:
        while hooks:
            for batch in batches:
                with suppress(_StopPass):
                    network(*batch)
    finally:
        for hook in hooks.values():
            hook.remove()


def _pool_window(fields: Tensor) -> tuple[int, int]:
    return min(2, fields.shape[2]), min(2, fields.shape[3])


def max_pool(fields: Tensor) -> Tensor:
    """Halve each axis of the grid that is longer than 1, by max pooling."""
    return functional.max_pool2d(fields, _pool_window(fields))


def _suits_kernels(fields: Tensor, *channels: int) -> bool:
    return fields.is_cpu and fields.dtype == torch.float32 and not any(count % 16 for count in channels)


class Block(nn.Module):
    """Convolution of size 3 along each axis of the grid, batch normalisation, ReLU and perhaps pooling."""

    def __init__(self, inputs: int, outputs: int, grid: GridShape, pool: bool = False) -> None:
        super().__init__()
        size, padding = ((1, 3), (0, 1)) if len(grid) == 1 else ((3, 3), (1, 1))
        self.conv, self.norm = nn.Conv2d(inputs, outputs, size, padding=padding), BatchNorm(outputs)
        self.pool = pool

    def reference(self, fields: Tensor) -> Tensor:
        """Apply the block in plain torch. This is the definition, and the path for GPUs and for prediction."""
        fields = self.norm(self.conv(fields))
        return (max_pool(fields) if self.pool else fields).relu_()  # the two commute; this order has less to do

    def forward(self, fields: Tensor) -> Tensor:
        conv, norm, inputs = self.conv, self.norm, fields.shape[1]
        uses_batch_statistics = self.training and fields.numel() > inputs
        # The kernels vectorise over the outputs, and over the inputs too if those need a gradient.
        vectorized = (conv.out_channels, inputs) if fields.requires_grad else (conv.out_channels,)
        if not (uses_batch_statistics and _suits_kernels(fields, *vectorized)):
            return self.reference(fields)
        from methods.networks.fused import FusedBlock

        window = _pool_window(fields) if self.pool else (1, 1)
        return FusedBlock.apply(fields, conv.weight, norm.weight, norm.bias, window)


def reference_upsample_and_concatenate(coarse: Tensor, fine: Tensor) -> Tensor:
    """Interpolate the coarse maps linearly to the size of the fine ones, and append the fine ones as channels."""
    return torch.cat([functional.interpolate(coarse, fine.shape[2:], mode="bilinear"), fine], 1)


def upsample_and_concatenate(coarse: Tensor, fine: Tensor) -> Tensor:
    if not (_suits_kernels(fine, fine.shape[1]) and coarse.shape[:2] == fine.shape[:2]):
        return reference_upsample_and_concatenate(coarse, fine)
    from methods.networks.fused import FusedJoin

    return FusedJoin.apply(coarse, fine)
