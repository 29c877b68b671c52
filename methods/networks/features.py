"""Conversion of arbitrary tensors to a network's inputs: one stack of grids and one row of scalars."""

from collections.abc import Sequence

import torch
from torch import Tensor

SHORTEST_GRID = 16
"""An axis with fewer entries holds channels or unrelated numbers, not samples of a field."""

GridShape = tuple[int, ...]


def grid_axes(tensor: Tensor) -> list[int]:
    """Return the last one or two axes, other than the batch axis, that are long enough to convolve."""
    return [axis for axis in range(1, tensor.ndim) if tensor.shape[axis] >= SHORTEST_GRID][-2:]


def grid_of(tensor: Tensor) -> GridShape:
    return tuple(tensor.shape[axis] for axis in grid_axes(tensor))


def as_channels(tensor: Tensor) -> Tensor:
    """Reshape to (n, channels, height, width). A 1-D grid gets height 1, because 2-D layers are faster."""
    axes = grid_axes(tensor)
    moved = tensor.movedim(axes, list(range(-len(axes), 0)))
    return moved.reshape(len(tensor), -1, *(1, *grid_of(tensor))[-2:])


def from_channels(channels: Tensor, like: Tensor) -> Tensor:
    """Invert `as_channels`, for a tensor that has the shape of `like` apart from its batch axis."""
    axes = grid_axes(like)
    last = list(range(-len(axes), 0))
    return channels.reshape(len(channels), *like.movedim(axes, last).shape[1:]).movedim(last, axes)


class Standardizer:
    """Shifts and scales each entry of axis 1 to zero mean and unit deviation, as measured on a sample."""

    def __init__(self, sample: Tensor, enabled: bool) -> None:
        self.mean, self.deviation = sample.new_zeros(()), sample.new_ones(())
        if enabled and sample.numel():
            deviation, self.mean = torch.std_mean(sample, dim=[0, *range(2, sample.ndim)], correction=0, keepdim=True)
            constant = deviation <= 1e-6 * self.mean.abs()
            self.deviation = torch.where(constant, torch.where(self.mean == 0, 1.0, self.mean.abs()), deviation)

    def __call__(self, values: Tensor) -> Tensor:
        return (values - self.mean) / self.deviation

    def inverse(self, values: Tensor) -> Tensor:
        return values * self.deviation + self.mean


class Features:
    """Turns tensors like those of `sample` into a network's float32 inputs.

    Tensors on `grid` become channels, (n, c, h, w); all others become scalars, (n, s).
    """

    def __init__(self, sample: Sequence[Tensor], grid: GridShape, standardize: bool) -> None:
        self.grid = grid
        fields, scalars = self._split(sample)
        self.channels, self.scalars = fields.shape[1], scalars.shape[1]
        self._field_scale = Standardizer(fields, standardize)
        self._scalar_scale = Standardizer(scalars, standardize)

    def __call__(self, tensors: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        fields, scalars = self._split(tensors)
        # Training data from a diverged simulation must not poison the batch statistics of the rest.
        fields = self._field_scale(fields).float().nan_to_num(0, 0, 0)
        scalars = self._scalar_scale(scalars).float().nan_to_num(0, 0, 0)
        return fields.contiguous(memory_format=torch.channels_last), scalars

    def _split(self, tensors: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        n, device = len(tensors[0]), tensors[0].device
        fields = [torch.empty(n, 0, *(1, 1, *self.grid)[-2:], dtype=torch.float64, device=device)]
        scalars = [torch.empty(n, 0, dtype=torch.float64, device=device)]
        for tensor in tensors:
            if self.grid and grid_of(tensor) == self.grid:
                fields.append(as_channels(tensor))
            else:
                scalars.append(tensor.reshape(n, -1))
        return torch.cat(fields, 1), torch.cat(scalars, 1)
