"""The network kernels as torch autograd functions. `methods.networks.layers` defines what they compute.

They do not use `with_adjoint`, because changing to the kernels' axis order would then add nodes to every graph.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from methods.networks import kernels
from problems.compiled.adjoint import aligned_empty

_empty = partial(aligned_empty, dtype="float32")


def _as_array(fields: Tensor) -> np.ndarray:
    """Convert (n, channels, height, width) to the kernels' layout, in which the channels come last."""
    return np.ascontiguousarray(fields.detach().numpy().transpose(0, 2, 3, 1))


def _as_tensor(fields: np.ndarray) -> Tensor:
    return torch.from_numpy(fields.transpose(0, 3, 1, 2))


class FusedBlock(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, fields: Tensor, weight: Tensor, gamma: Tensor, beta: Tensor, window: tuple[int, int]
    ) -> Tensor:
        x, taps, scale = _as_array(fields), _as_array(weight), gamma.detach().numpy()
        (n, height, width, _), outputs = x.shape, len(taps)
        z, stats = _empty(n, height, width, outputs), np.empty((2, outputs), np.float32)
        out = _empty(n, height // window[0], width // window[1], outputs)
        kernels.block_forward(x, taps, scale, beta.detach().numpy(), z, stats, out)
        ctx.arrays = x, taps, scale, z, stats, out
        return _as_tensor(out)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        x, taps, _, _, stats, _ = arrays = ctx.arrays
        needs_d_x = ctx.needs_input_grad[0]
        d_x = _empty(len(x) if needs_d_x else 0, *x.shape[1:])
        d_weight, d_norm = np.empty_like(taps), np.empty_like(stats)
        kernels.block_backward(*arrays, _as_array(upstream), d_x, d_weight, d_norm)
        del ctx.arrays
        return (
            _as_tensor(d_x) if needs_d_x else None,
            _as_tensor(d_weight),
            *map(torch.from_numpy, d_norm),
            None,
        )


class FusedJoin(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, coarse: Tensor, fine: Tensor) -> Tensor:
        small, large = _as_array(coarse), _as_array(fine)
        joined = _empty(*large.shape[:3], 2 * large.shape[3])
        kernels.join(small, large, joined, False)
        ctx.shapes = small.shape, large.shape
        return _as_tensor(joined)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor]:
        d_coarse, d_fine = np.zeros(ctx.shapes[0], np.float32), _empty(*ctx.shapes[1])
        kernels.join(d_coarse, d_fine, _as_array(upstream), True)
        return _as_tensor(d_coarse), _as_tensor(d_fine)
