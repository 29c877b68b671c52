"""The paper's architectures: scalars to scalars (S2S), grid to scalars (G2S) and grid to grid (G2G).

Each takes fields (n, channels, height, width) and scalars (n, s).
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from methods.networks.features import GridShape
from methods.networks.layers import BatchNorm, Block, max_pool, upsample_and_concatenate


class S2S(nn.Module):
    """An MLP. With `frequencies` = F > 0 it sees sin(k v) and cos(k v), k = 1..F, in place of each v."""

    def __init__(self, scalars: int, hidden: Sequence[int], outputs: int, frequencies: int) -> None:
        super().__init__()
        self.frequencies = frequencies
        widths = [scalars * (2 * frequencies or 1), *hidden]
        self.dense = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))
        self.output = nn.Linear(widths[-1], outputs)

    def forward(self, fields: Tensor, scalars: Tensor) -> Tensor:
        values = scalars
        if self.frequencies:
            angles = (scalars[:, :, None] * torch.arange(1, self.frequencies + 1, device=scalars.device)).flatten(1)
            values = torch.cat([angles.sin(), angles.cos()], 1)
        for dense in self.dense:
            values = dense(values).relu()
        return self.output(values)


class G2S(nn.Module):
    """Blocks of convolution, normalisation, ReLU and pooling, then an MLP that also takes the scalars."""

    def __init__(
        self, grid: GridShape, channels: int, scalars: int, blocks: Sequence[int], hidden: Sequence[int], outputs: int
    ) -> None:
        super().__init__()
        maps = [channels, *blocks]
        self.block = nn.Sequential(*(Block(*pair, grid, pool=True) for pair in pairwise(maps)))
        cells = math.prod(max(1, size >> len(blocks)) for size in grid)
        widths = [maps[-1] * cells + scalars, *hidden]
        self.dense = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))
        self.dense_norm = nn.ModuleList(BatchNorm(width) for width in hidden)
        self.output = nn.Linear(widths[-1], outputs)

    def forward(self, fields: Tensor, scalars: Tensor) -> Tensor:
        values = torch.cat([self.block(fields).flatten(1), scalars], 1)
        for dense, norm in zip(self.dense, self.dense_norm, strict=True):
            values = norm(dense(values).relu())
        return self.output(values)


def _double_convolution(inputs: int, width: int, grid: GridShape) -> nn.Sequential:
    return nn.Sequential(Block(inputs, width, grid), Block(width, width, grid))


class G2G(nn.Module):
    """A U-Net with `levels` resolutions. Each scalar enters as a constant feature map."""

    def __init__(self, grid: GridShape, channels: int, scalars: int, levels: int, width: int, outputs: int) -> None:
        super().__init__()
        inputs = [channels + scalars] + [width] * (levels - 1)
        self.down = nn.ModuleList(_double_convolution(count, width, grid) for count in inputs)
        self.up = nn.ModuleList(_double_convolution(2 * width, width, grid) for _ in range(levels - 1))
        self.output = nn.Linear(width, outputs)  # a convolution of size 1, but faster

    def forward(self, fields: Tensor, scalars: Tensor) -> Tensor:
        constant = scalars[:, :, None, None].expand(-1, -1, *fields.shape[2:])
        fields = torch.cat([fields, constant], 1).contiguous(memory_format=torch.channels_last)
        skips: list[Tensor] = []
        for down in self.down:
            skips.append(down(max_pool(skips[-1]) if skips else fields))
        fields = skips.pop()
        for up in self.up:
            fields = up(upsample_and_concatenate(fields, skips.pop()))
        return self.output(fields.movedim(1, -1)).movedim(-1, 1)
