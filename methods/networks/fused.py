"""The kernels behind torch's autograd. methods.networks.layers defines what they compute."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from methods.networks import kernels


def _array(fields: Tensor) -> np.ndarray:
    return np.ascontiguousarray(fields.detach().numpy().transpose(0, 2, 3, 1))


def _tensor(fields: np.ndarray) -> Tensor:
    return torch.from_numpy(fields.transpose(0, 3, 1, 2))


def _empty(*shape: int) -> np.ndarray:
    return torch.empty(shape, dtype=torch.float32).numpy()  # torch aligns to cache lines, NumPy does not


class FusedBlock(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, fields: Tensor, weight: Tensor, gamma: Tensor, beta: Tensor, window: tuple[int, int]
    ) -> Tensor:
        x, taps, scale = _array(fields), _array(weight), gamma.detach().numpy()
        (n, height, width, _), outputs = x.shape, len(taps)
        z, stats = _empty(n, height, width, outputs), np.empty((2, outputs), np.float32)
        out = _empty(n, height // window[0], width // window[1], outputs)
        kernels.block_forward(x, taps, scale, beta.detach().numpy(), z, stats, out)
        ctx.arrays = x, taps, scale, z, stats, out
        return _tensor(out)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        x, taps, _, _, stats, _ = arrays = ctx.arrays
        wanted = ctx.needs_input_grad[0]
        d_x, d_weight, d_norm = (
            _empty(len(x) * wanted, *x.shape[1:]),
            np.empty_like(taps),
            np.empty_like(stats),
        )
        kernels.block_backward(*arrays, _array(upstream), d_x, d_weight, d_norm)
        del ctx.arrays
        return _tensor(d_x) if wanted else None, _tensor(d_weight), *map(torch.from_numpy, d_norm), None


class FusedJoin(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, coarse: Tensor, fine: Tensor) -> Tensor:
        small, large = _array(coarse), _array(fine)
        joined = _empty(*large.shape[:3], 2 * large.shape[3])
        kernels.join(small, large, joined, False)
        ctx.shapes = small.shape, large.shape
        return _tensor(joined)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor]:
        d_coarse, d_fine = np.zeros(ctx.shapes[0], np.float32), _empty(*ctx.shapes[1])
        kernels.join(d_coarse, d_fine, _array(upstream), True)
        return _tensor(d_coarse), _tensor(d_fine)
