"""The fluid kernels as a differentiable torch function. Each example runs alone, so none can affect another."""

import weakref
from collections import deque
from functools import cache, lru_cache
from typing import Any

import numpy as np
from torch import Tensor

from problems.compiled.adjoint import aligned_empty, needs_gradient, with_adjoint
from problems.fluid import kernel
from problems.fluid.domain import CELLS, Domain
from problems.fluid.gather import LANES, ORIGIN, SIZE, STRIDE
from problems.fluid.kernel import HALF

SPARE_TAPES = 32

_kernels = cache(kernel.compile_for)


def simulate(domain: Domain, velocity: Tensor, steps: int) -> Tensor:
    """Compute what `scheme.simulate` does, on the CPU and with first derivatives only."""
    precision, recording = str(velocity.dtype).removeprefix("torch."), needs_gradient(velocity)
    masks, solver, slots = _tables(domain, precision)
    forward, adjoint = _kernels(precision)

    def run(first: np.ndarray) -> tuple[Any, ...]:
        last, tapes = np.empty_like(first), []
        for example in range(len(first)):
            tape = _borrow_tape(steps if recording else 1, precision)
            state, work = _padded(first[example]), _zeros((5, SIZE), precision)
            forward(state, steps, masks, solver, tape, _zeros((slots,), precision), work)
            last[example] = _interior(state)
            if recording:
                tapes.append(tape)
        return last, pullback, *tapes

    def pullback(d_last: np.ndarray, *tapes: np.ndarray) -> tuple[np.ndarray]:
        d_first = np.empty_like(d_last)
        for example, tape in enumerate(tapes):
            state, work = _padded(d_last[example]), _zeros((8, SIZE), precision)
            jumps, sums = _zeros((slots,), precision), _zeros((4 * SIZE,), precision)
            adjoint(state, masks, solver, tape, jumps, sums, work)
            d_first[example] = _interior(state)
        return (d_first,)

    return with_adjoint(run, velocity)


@lru_cache(maxsize=4)
def _spare_tapes(steps: int, precision: str) -> deque[np.ndarray]:
    return deque(maxlen=SPARE_TAPES)


def _borrow_tape(steps: int, precision: str) -> np.ndarray:
    """Take a tape from a pool, to which it returns when freed. Fresh pages would cost as much as the simulation."""
    spares = _spare_tapes(steps, precision)
    try:
        memory = spares.pop()
    except IndexError:
        memory = _zeros((steps, 6, SIZE), precision)
    loan = memory.view()
    weakref.finalize(loan, spares.append, memory)
    return loan


@lru_cache(maxsize=8)
def _tables(domain: Domain, precision: str) -> tuple[np.ndarray, tuple[np.ndarray, ...], int]:
    """Return the kernels' `masks` and `solver`, and the length of their `jumps`."""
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
    return masks, (*flat, np.ascontiguousarray(domain.blocked, np.int64)), capacitance.shape[1]


def _zeros(shape: tuple[int, ...], precision: str) -> np.ndarray:
    array = aligned_empty(*shape, dtype=precision)
    array.fill(0)
    return array


def _interior(fields: np.ndarray) -> np.ndarray:
    rows = fields[..., ORIGIN : ORIGIN + CELLS * STRIDE]
    return rows.reshape(*fields.shape[:-1], CELLS, STRIDE)[..., :CELLS]


def _padded(values: np.ndarray) -> np.ndarray:
    fields = _zeros((*values.shape[:-2], SIZE), values.dtype.name)
    _interior(fields)[:] = values
    return fields
