"""A kernel and its written-out adjoint as one differentiable torch function."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

Pullback = Callable[[np.ndarray], tuple[np.ndarray, ...]]
"""From the gradient by the output to those by each input."""


def with_adjoint(run: Callable[..., tuple[np.ndarray, Pullback]], *inputs: Tensor) -> Tensor:
    """`run` gets the inputs as contiguous arrays. For tensors on the CPU, and first derivatives only."""
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
        return _Kernel.apply(run, *inputs)
    return torch.from_numpy(run(*map(_array, inputs))[0])


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


class _Kernel(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: Callable[..., tuple[np.ndarray, Pullback]], *inputs: Tensor) -> Tensor:
        output, ctx.pullback = run(*map(_array, inputs))
        ctx.save_for_backward(*inputs)
        return torch.from_numpy(output)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        _ = ctx.saved_tensors  # raises if an input, whose memory the pullback reads, has been written to
        return None, *map(torch.from_numpy, ctx.pullback(_array(upstream)))
