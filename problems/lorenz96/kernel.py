"""The compiled Lorenz 96 time loop and its adjoint, for four examples at a time.

A ring is a state in memory: one SIMD vector for each site, with two periodic ghost sites at either end. Each of
the four Runge-Kutta stages of a step has a ring on the tape.
"""

import math
from typing import Any

import numpy as np
from torch import Tensor

from problems.compiled.adjoint import with_adjoint
from problems.compiled.cache import kernel
from problems.compiled.simd import inlined, make_load, store, subroutine

LANES = 4
GHOSTS = 2 * LANES
_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
_NODES = (0.5, 0.5, 1.0, 0.0)
"""Each stage evaluates the next one at this fraction of a step along its own tendency."""
_INPUTS = "f8[:, ::1], f8, f8, intp, intp, f8[:, :, ::1]"

load = make_load(LANES, fused=True)


@inlined
def _fill_ghosts(rings: Any, at: int, size: int) -> None:
    for k in range(at, at + GHOSTS, LANES):
        store(rings, k, load(rings, k + size - 2 * GHOSTS))
        store(rings, k + size - GHOSTS, load(rings, k + GHOSTS))


@subroutine
def _read(x: Any, first: int, tape: Any, size: int) -> None:
    for site in range(x.shape[1]):
        for lane in range(LANES):
            tape[GHOSTS + site * LANES + lane] = x[first + lane, site] if first + lane < len(x) else 0
    _fill_ghosts(tape, 0, size)


@subroutine
def _step(tape: Any, at: int, after: int, size: int, forcing: float, dt: float) -> None:
    """Advance the ring at `at` to the one at `after`. The later stages go into the three rings that follow `at`."""
    for stage in range(4):
        ring, total = at + stage * size, after if stage else at
        weight, node = dt * _WEIGHTS[stage], dt * _NODES[stage]
        far, near, here = load(tape, ring), load(tape, ring + LANES), load(tape, ring + GHOSTS)
        for k in range(GHOSTS, size - GHOSTS, LANES):
            ahead = load(tape, ring + k + LANES)
            tendency = (ahead - far) * near + (forcing - here)
            store(tape, after + k, load(tape, total + k) + weight * tendency)
            if stage < 3:
                store(tape, ring + size + k, load(tape, at + k) + node * tendency)
            far, near, here = near, here, ahead
        _fill_ghosts(tape, ring + size if stage < 3 else after, size)


@subroutine
def _step_adjoint(tape: Any, at: int, size: int, dt: float, work: Any) -> None:
    """Turn the first of the four rings in `work` from the gradient after the step into that before it."""
    d_after, d_tendency, d_stage = size, 2 * size, 3 * size
    for k in range(GHOSTS, size - GHOSTS, LANES):
        store(work, d_after + k, load(work, k))
    for stage in range(3, -1, -1):
        ring, weight, node = at + stage * size, dt * _WEIGHTS[stage], dt * _NODES[stage]
        for k in range(GHOSTS, size - GHOSTS, LANES):
            direct = weight * load(work, d_after + k)
            store(work, d_tendency + k, direct + node * load(work, d_stage + k) if stage < 3 else direct)
        _fill_ghosts(work, d_tendency, size)
        for k in range(GHOSTS, size - GHOSTS, LANES):
            g, u = d_tendency + k, ring + k
            gradient = load(work, g - LANES) * load(tape, u - GHOSTS) - load(work, g)
            gradient = gradient + load(work, g + LANES) * (load(tape, u + GHOSTS) - load(tape, u - LANES))
            gradient = gradient - load(work, g + GHOSTS) * load(tape, u + LANES)
            store(work, d_stage + k, gradient)
            store(work, k, load(work, k) + gradient)


@kernel(f"void({_INPUTS})")
def _forward(x: Any, forcing: float, dt: float, between: int, every: int, out: Any) -> None:
    size = x.shape[1] * LANES + 2 * GHOSTS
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
                    out[first + lane, time, place] = tape[at + GHOSTS + place * every * LANES + lane]


@kernel(f"void({_INPUTS}, f8[:, ::1])")
def _backward(x: Any, forcing: float, dt: float, between: int, every: int, d_out: Any, d_x: Any) -> None:
    """Fill `d_x`. Each block is simulated again, because only the tape of a single block fits in the cache."""
    size, steps = x.shape[1] * LANES + 2 * GHOSTS, (d_out.shape[1] - 1) * between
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
                    work[GHOSTS + place * every * LANES + lane] += d_out[first + lane, step // between, place]
            if step:
                _step_adjoint(tape, 4 * (step - 1) * size, size, dt, work)
        for lane in range(lanes):
            for site in range(x.shape[1]):
                d_x[first + lane, site] = work[GHOSTS + site * LANES + lane]


def simulate(u: Tensor, forcing: float, dt: float, observations: int, between: int, every: int) -> Tensor:
    def run(x: np.ndarray) -> tuple[Any, ...]:
        out = np.empty((len(x), observations, math.ceil(x.shape[1] / every)))
        _forward(x, forcing, dt, between, every, out)

        def pullback(d_out: np.ndarray) -> tuple[np.ndarray, ...]:
            d_x = np.empty_like(x)
            _backward(x, forcing, dt, between, every, d_out, d_x)
            return (d_x,)

        return out, pullback

    return with_adjoint(run, u)
