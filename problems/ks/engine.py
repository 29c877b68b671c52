"""The compiled ks kernel as a differentiable torch function. Importing this module compiles or loads it."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from problems.compiled.complex_lanes import LANES
from problems.ks.kernel import GAIN, advance, retreat
from problems.ks.scheme import POINTS, Scheme


@lru_cache(maxsize=16)
def _coefficients(scheme: Scheme) -> tuple[np.ndarray, np.ndarray, int]:
    """The kernel's `table`, `forcing` and `steps`. The forcing cancels in N(a) - N(v)."""
    advection = scheme.advection.imag / GAIN
    # Products with a smaller growth can be subnormal, which is slow on many processors and changes nothing.
    growth = np.where(scheme.growth < 1e-100, 0, scheme.growth)
    table = np.stack([growth, scheme.phi1 * advection, scheme.phi2 * advection])
    return table, scheme.phi1 * scheme.forcing / POINTS, scheme.steps


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.contiguous().numpy(force=True)


def _run(scheme: Scheme, x: Tensor, initial: Tensor, stages: int) -> tuple[Tensor, Tensor]:
    tape = x.new_empty(stages * POINTS * LANES)
    final = x.new_empty(initial.shape)
    advance(_array(x), _array(initial), *_coefficients(scheme), tape.numpy(), final.numpy())
    return final, tape


class _Simulation(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, scheme: Scheme, x: Tensor, initial: Tensor) -> Tensor:
        blocks = -(-len(x) // LANES)
        final, tape = _run(scheme, x, initial, stages=2 * scheme.steps * blocks)
        ctx.scheme = scheme
        ctx.save_for_backward(x, tape)
        return final

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_final: Tensor) -> tuple[None, Tensor, Tensor]:
        x, tape = ctx.saved_tensors
        d_x, d_initial = x.new_empty(x.shape), x.new_empty(d_final.shape)
        coefficients = _coefficients(ctx.scheme)
        retreat(_array(x), _array(d_final), *coefficients, tape.numpy(), d_x.numpy(), d_initial.numpy())
        return None, d_x, d_initial


def simulate(scheme: Scheme, x: Tensor, initial: Tensor) -> Tensor:
    """What `scheme.simulate` gives, for float64 tensors on the CPU. First derivatives only."""
    if torch.is_grad_enabled() and (x.requires_grad or initial.requires_grad):
        return _Simulation.apply(scheme, x, initial)
    return _run(scheme, x, initial, stages=1)[0]
