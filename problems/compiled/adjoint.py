"""The link between torch and a kernel with a written-out adjoint, for tensors on the CPU."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


def with_adjoint(run: Callable[..., tuple[Any, ...]], *inputs: Tensor) -> Tensor:
    """Call a kernel as a torch function that can be differentiated once.

    `run` takes the inputs as contiguous arrays, and returns `(output, pullback, *tapes)`. The backward pass calls
    `pullback(d_output, *tapes)`, which returns the gradient with respect to each input. A large array should be
    passed as a tape and not captured by `pullback`, because autograd frees the tapes after the backward pass.
    """
    if needs_gradient(*inputs):
        return _Kernel.apply(run, *inputs)
    return torch.from_numpy(run(*map(_array, inputs))[0])


def needs_gradient(*inputs: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)


def aligned_empty(*shape: int, dtype: str = "float64") -> np.ndarray:
    """Return an array that starts on a cache line, unlike NumPy's own, so that no vector straddles two lines."""
    return torch.empty(shape, dtype=getattr(torch, dtype), device="cpu").numpy()


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


class _Kernel(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: Callable[..., tuple[Any, ...]], *inputs: Tensor) -> Tensor:
        output, ctx.pullback, *tapes = run(*map(_array, inputs))
        # The pullback may read the inputs' memory. Saving them makes autograd raise if one is overwritten first.
        ctx.save_for_backward(*inputs, *map(torch.from_numpy, tapes))
        ctx.input_count = len(inputs)
        return torch.from_numpy(output)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_output: Tensor) -> tuple[Tensor | None, ...]:
        tapes = [tape.numpy() for tape in ctx.saved_tensors[ctx.input_count :]]
        return None, *map(torch.from_numpy, ctx.pullback(_array(d_output), *tapes))
