"""The Lorenz 96 time loop and its adjoint, compiled, for four examples at a time.

A ring holds each site's four lanes side by side, with two sites repeated beyond either end. A step has four
stages, each with a ring on the tape.
"""

from typing import Any

import numpy as np
from torch import Tensor

from problems.compiled.adjoint import Pullback, with_adjoint
from problems.compiled.cache import kernel
from problems.compiled.lanes import inlined, loader, routine, store

LANES = 4
EDGE = 2 * LANES
_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
_REACHES = (0.5, 0.5, 1.0, 0.0)
"""How far along its tendency a stage puts the next one."""
_INPUTS = "f8[:, ::1], f8, f8, intp, intp, f8[:, :, ::1]"

load = loader(LANES, fused=True)


@inlined
def _close(rings: Any, at: int, size: int) -> None:
    for k in range(at, at + EDGE, LANES):
        store(rings, k, load(rings, k + size - 2 * EDGE))
        store(rings, k + size - EDGE, load(rings, k + EDGE))


@routine
def _read(x: Any, first: int, tape: Any, size: int) -> None:
    for site in range(x.shape[1]):
        for lane in range(LANES):
            tape[EDGE + site * LANES + lane] = x[first + lane, site] if first + lane < len(x) else 0
    _close(tape, 0, size)


@routine
def _step(tape: Any, at: int, after: int, size: int, forcing: float, dt: float) -> None:
    """From the ring `at` to the one `after`, with the later stages in the three rings that follow `at`."""
    for stage in range(4):
        ring, total, weight, reach = (
            at + stage * size,
            after if stage else at,
            dt * _WEIGHTS[stage],
            dt * _REACHES[stage],
        )
        far, near, here = load(tape, ring), load(tape, ring + LANES), load(tape, ring + EDGE)
        for k in range(EDGE, size - EDGE, LANES):
            ahead = load(tape, ring + k + LANES)
            tendency = (ahead - far) * near + (forcing - here)
            store(tape, after + k, load(tape, total + k) + weight * tendency)
            if stage < 3:
                store(tape, ring + size + k, load(tape, at + k) + reach * tendency)
            far, near, here = near, here, ahead
        _close(tape, ring + size if stage < 3 else after, size)


@routine
def _step_adjoint(tape: Any, at: int, size: int, dt: float, work: Any) -> None:
    """`work` has four rings. The first is turned from the gradient after the step into that before it."""
    given, slope, through = size, 2 * size, 3 * size
    for k in range(EDGE, size - EDGE, LANES):
        store(work, given + k, load(work, k))
    for stage in range(3, -1, -1):
        ring, weight, reach = at + stage * size, dt * _WEIGHTS[stage], dt * _REACHES[stage]
        for k in range(EDGE, size - EDGE, LANES):
            direct = weight * load(work, given + k)
            store(work, slope + k, direct + reach * load(work, through + k) if stage < 3 else direct)
        _close(work, slope, size)
        for k in range(EDGE, size - EDGE, LANES):
            g, u = slope + k, ring + k
            gradient = load(work, g - LANES) * load(tape, u - EDGE) - load(work, g)
            gradient = gradient + load(work, g + LANES) * (load(tape, u + EDGE) - load(tape, u - LANES))
            gradient = gradient - load(work, g + EDGE) * load(tape, u + LANES)
            store(work, through + k, gradient)
            store(work, k, load(work, k) + gradient)


@kernel(f"void({_INPUTS})")
def _forward(x: Any, forcing: float, dt: float, between: int, every: int, out: Any) -> None:
    size = x.shape[1] * LANES + 2 * EDGE
    tape = np.empty(8 * size)
    for first in range(0, len(x), LANES):
        _read(x, first, tape, size)
        at = 0
        for time in range(out.shape[1]):
            for _ in range(between if time else 0):
                _step(tape, at, 4 * size - at, size, forcing, dt)
                at = 4 * size - at
            for lane in range(min(LANES, len(x) - first)):
                for place in range(out.shape[2]):
                    out[first + lane, time, place] = tape[at + EDGE + place * every * LANES + lane]


@kernel(f"void({_INPUTS}, f8[:, ::1])")
def _backward(x: Any, forcing: float, dt: float, between: int, every: int, d_out: Any, d_x: Any) -> None:
    """It simulates again, since a tape of one block stays in the cache and one of all blocks would not."""
    size, steps = x.shape[1] * LANES + 2 * EDGE, (d_out.shape[1] - 1) * between
    tape, work = np.empty((4 * steps + 1) * size), np.empty(4 * size)
    for first in range(0, len(x), LANES):
        lanes = min(LANES, len(x) - first)
        _read(x, first, tape, size)
        for step in range(steps):
            _step(tape, 4 * step * size, 4 * (step + 1) * size, size, forcing, dt)
        work[:size] = 0
        for step in range(steps, -1, -1):
            for lane in range(0 if step % between else lanes):
                for place in range(d_out.shape[2]):
                    work[EDGE + place * every * LANES + lane] += d_out[first + lane, step // between, place]
            if step:
                _step_adjoint(tape, 4 * (step - 1) * size, size, dt, work)
        for lane in range(lanes):
            for site in range(x.shape[1]):
                d_x[first + lane, site] = work[EDGE + site * LANES + lane]


def observed(u: Tensor, forcing: float, dt: float, observations: int, between: int, every: int) -> Tensor:
    def run(x: np.ndarray) -> tuple[np.ndarray, Pullback]:
        out = np.empty((len(x), observations, -(-x.shape[1] // every)))
        _forward(x, forcing, dt, between, every, out)

        def pullback(d_out: np.ndarray) -> tuple[np.ndarray, ...]:
            d_x = np.empty_like(x)
            _backward(x, forcing, dt, between, every, d_out, d_x)
            return (d_x,)

        return out, pullback

    return with_adjoint(run, u)
