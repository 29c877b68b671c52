"""The CPU kernels behind torch's autograd. Each example runs alone, so none can affect another."""

import weakref
from collections import deque
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from problems.fluid import kernel
from problems.fluid.domain import CELLS, Domain
from problems.fluid.faces import LANES, ORIGIN, SIZE, STRIDE
from problems.fluid.kernel import HALF

SPARE_TAPES = 32

_kernels = cache(kernel.compile_for)


class _Tables(NamedTuple):
    masks: np.ndarray
    solver: tuple[np.ndarray, ...]
    blocked_slots: int


def simulate(domain: Domain, velocity: Tensor, steps: int) -> Tensor:
    """The same as `scheme.simulate`, on the CPU and with first derivatives only."""
    return _Flow.apply(velocity, domain, steps, velocity.requires_grad and torch.is_grad_enabled())


class _Flow(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, velocity: Tensor, domain: Domain, steps: int, record: bool) -> Tensor:
        first = velocity.detach().numpy()
        precision = first.dtype.name
        masks, solver, slots = ctx.tables = _tables(domain, precision)
        run, _ = _kernels(precision)
        last, tapes = np.empty(first.shape, precision), []
        for example in range(len(first)):
            tape = _borrow_tape(steps if record else 1, precision)
            state, work = _padded(first[example]), _zeros((5, SIZE), precision)
            run(state, steps, masks, solver, tape.numpy(), _zeros((slots,), precision), work)
            last[example] = _interior(state)
            if record:
                tapes.append(tape)
        ctx.save_for_backward(*tapes)
        return torch.from_numpy(last)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        by_last = gradient.numpy()
        precision = by_last.dtype.name
        masks, solver, slots = ctx.tables
        _, run = _kernels(precision)
        by_first = np.empty(by_last.shape, precision)
        for example, tape in enumerate(ctx.saved_tensors):
            state, work = _padded(by_last[example]), _zeros((8, SIZE), precision)
            jumps, sums = _zeros((slots,), precision), _zeros((4 * SIZE,), precision)
            run(state, masks, solver, tape.numpy(), jumps, sums, work)
            by_first[example] = _interior(state)
        return torch.from_numpy(by_first), None, None, None


@lru_cache(maxsize=4)
def _spare_tapes(steps: int, precision: str) -> deque[np.ndarray]:
    return deque(maxlen=SPARE_TAPES)


def _borrow_tape(steps: int, precision: str) -> Tensor:
    """Memory that is used again once autograd lets go of it: fresh pages cost as much as the simulation."""
    spares = _spare_tapes(steps, precision)
    try:
        memory = spares.pop()
    except IndexError:
        memory = _zeros((steps, 6, SIZE), precision)
    loan = memory.view()
    weakref.finalize(loan, spares.append, memory)
    return torch.from_numpy(loan)


@lru_cache(maxsize=8)
def _tables(domain: Domain, precision: str) -> _Tables:
    order = np.r_[0:CELLS:2, 1:CELLS:2]
    cosines = domain.cosines[order]
    synthesis = cosines[:, :HALF].reshape(2, HALF, HALF)
    diagonal = np.tile(domain.eigenvalues[order] - 2, (CELLS, 1))
    diagonal[[0, -1]] += 1
    diagonal[-1, 0] -= 1  # fixes the pressure's free constant
    pivots = 1 / diagonal
    for row in range(1, CELLS):
        pivots[row] = 1 / (diagonal[row] - pivots[row - 1])
    capacitance = np.pad(domain.capacitance, ((0, 0), (0, -len(domain.capacitance) % LANES)))
    flat = []
    for table in (synthesis.transpose(0, 2, 1), synthesis, pivots, cosines.T, capacitance):
        flat.append(_zeros((table.size,), precision))
        flat[-1][:] = table.ravel()
    masks = _padded(np.stack([domain.damping, domain.passable]).astype(precision))
    return _Tables(masks, (*flat, np.ascontiguousarray(domain.blocked, np.int64)), capacitance.shape[1])


def _zeros(shape: tuple[int, ...], precision: str) -> np.ndarray:
    """Unlike NumPy's arrays, torch's start on a cache line, so that no vector straddles two."""
    return torch.zeros(shape, dtype=getattr(torch, precision), device="cpu").numpy()


def _interior(fields: np.ndarray) -> np.ndarray:
    rows = fields[..., ORIGIN : ORIGIN + CELLS * STRIDE]
    return rows.reshape(*fields.shape[:-1], CELLS, STRIDE)[..., :CELLS]


def _padded(values: np.ndarray) -> np.ndarray:
    fields = _zeros((*values.shape[:-2], SIZE), values.dtype.name)
    _interior(fields)[:] = values
    return fields
