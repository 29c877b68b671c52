"""The compiled time loop of one fluid example, and its adjoint. `scheme` defines what they compute.

A name `d_x` is the gradient of the loss with respect to x.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from problems.compiled.cache import kernel
from problems.compiled.simd import (
    arange_like,
    floor,
    fma,
    if_equal,
    inlined,
    maximum,
    minimum,
    reverse,
    store,
    subroutine,
    zeros_like,
)
from problems.fluid.domain import CELLS
from problems.fluid.gather import LANES, ORIGIN, SIZE, STRIDE, gather, load, scatter, sum_lanes, take_sums

Array = np.ndarray
HALF = CELLS // 2
AREA = CELLS * CELLS


@inlined
def _velocity_at(own: Array, other: Array, k: int, axis: int) -> Any:
    """Return both components of the velocity at the faces that store the component `own`."""
    along, across = (STRIDE, 1) if axis == 0 else (1, STRIDE)
    near = load(other, k) + load(other, k - along)
    mean = 0.25 * (near + (load(other, k + across) + load(other, k + across - along)))
    return (load(own, k), mean) if axis == 0 else (mean, load(own, k))


@inlined
def _locate(i: int, j: int, shift_x: Any, shift_y: Any) -> Any:
    """Return the first corner of each shifted point, clamped to the field, and the point's offsets from it."""
    whole_x, whole_y = floor(shift_x), floor(shift_y)
    row = minimum(maximum(whole_x + i, -2), CELLS)
    column = minimum(maximum(whole_y + (arange_like(shift_y) + j), -2), CELLS)
    return fma(row, STRIDE, column + ORIGIN), shift_x - whole_x, shift_y - whole_y


@inlined
def _interpolate(corners: Any, x: Any, y: Any) -> Any:
    """Return the bilinear value and its slopes along x and y."""
    a, b, c, d = corners
    near, far = fma(y, b - a, a), fma(y, d - c, c)
    return fma(x, far - near, near), far - near, fma(x, (d - c) - (b - a), b - a)


@inlined
def _interpolate_adjoint(value: Any, x: Any, y: Any) -> Any:
    far = value * x
    near = value - far
    return near - near * y, near * y, far - far * y, far * y


@subroutine
def _advect(own: Array, other: Array, axis: int, predicted: Array, excess: Array, out: Array, work: Array) -> None:
    """Advect one component. `excess` gets what the clamp cut off, which tells the adjoint the active limit."""
    places, frac_x, frac_y, lowest, highest = work[0], work[1], work[2], work[3], work[4]
    # Short loops, one to find the points and one to look them up, let the processor overlap iterations.
    _trace_points(own, other, axis, -1, places, frac_x, frac_y)
    for i in range(CELLS):
        for j in range(0, CELLS, LANES):
            k = ORIGIN + i * STRIDE + j
            a, b, c, d = corners = gather(own, load(places, k))
            store(predicted, k, _interpolate(corners, load(frac_x, k), load(frac_y, k))[0])
            store(lowest, k, minimum(minimum(a, b), minimum(c, d)))
            store(highest, k, maximum(maximum(a, b), maximum(c, d)))
    _trace_points(own, other, axis, 1, places, frac_x, frac_y)
    for i in range(CELLS):
        for j in range(0, CELLS, LANES):
            k = ORIGIN + i * STRIDE + j
            returned = _interpolate(gather(predicted, load(places, k)), load(frac_x, k), load(frac_y, k))[0]
            corrected = fma(0.5, load(own, k) - returned, load(predicted, k))
            clamped = minimum(load(highest, k), maximum(load(lowest, k), corrected))
            store(out, k, clamped)
            store(excess, k, corrected - clamped)


@subroutine
def _trace_points(own: Array, other: Array, axis: int, sign: int, places: Array, frac_x: Array, frac_y: Array) -> None:
    """Locate each face's departure point if `sign` is -1, or its arrival point if it is 1."""
    for i in range(CELLS):
        for j in range(0, CELLS, LANES):
            k = ORIGIN + i * STRIDE + j
            shift_x, shift_y = _velocity_at(own, other, k, axis)
            place, x, y = _locate(i, j, shift_x * sign, shift_y * sign)
            store(places, k, place)
            store(frac_x, k, x)
            store(frac_y, k, y)


@subroutine
def _add_scattered(sums: Array, out: Array, work: Array) -> None:
    """Add what was scattered to a field, and clear the slots."""
    first, second, third, fourth = work[0], work[1], work[2], work[3]
    for k in range(0, SIZE, LANES):
        a, b, c, d = take_sums(sums, k)
        store(first, k, a)
        store(second, k, b)
        store(third, k, c)
        store(fourth, k, d)
    for i in range(CELLS):
        for j in range(0, CELLS, LANES):
            k = ORIGIN + i * STRIDE + j
            far = load(third, k - STRIDE) + load(fourth, k - STRIDE - 1)
            store(out, k, load(out, k) + (load(first, k) + load(second, k - 1) + far))


@subroutine
def _advect_adjoint(record: Array, axis: int, d_out: Array, d_in: Array, sums: Array, work: Array) -> None:
    """Add one component's contribution to `d_in`, the gradient with respect to the velocity before the step."""
    own, other, predicted, excess = record[axis], record[1 - axis], record[2 + axis], record[4 + axis]
    places, frac_x, frac_y, d_predicted, d_mean = work[0], work[1], work[2], work[4], work[5]
    d_own, d_other = d_in[axis], d_in[1 - axis]
    d_x, d_y = (d_own, d_mean) if axis == 0 else (d_mean, d_own)
    _trace_points(own, other, axis, 1, places, frac_x, frac_y)
    for i in range(CELLS):
        for j in range(0, CELLS, LANES):
            k = ORIGIN + i * STRIDE + j
            place, x, y = load(places, k), load(frac_x, k), load(frac_y, k)
            free = if_equal(load(excess, k), 0, load(d_out, k), 0)
            d_returned = -0.5 * free
            _, slope_x, slope_y = _interpolate(gather(predicted, place), x, y)
            store(d_predicted, k, free)
            store(d_own, k, load(d_own, k) - d_returned)
            store(d_mean, k, free * 0)
            store(d_x, k, fma(d_returned, slope_x, load(d_x, k)))
            store(d_y, k, fma(d_returned, slope_y, load(d_y, k)))
            scatter(sums, place, _interpolate_adjoint(d_returned, x, y))
    _add_scattered(sums, d_predicted, work)
    _trace_points(own, other, axis, -1, places, frac_x, frac_y)
    for i in range(CELLS):
        for j in range(0, CELLS, LANES):
            k = ORIGIN + i * STRIDE + j
            place, x, y, weight = load(places, k), load(frac_x, k), load(frac_y, k), load(d_predicted, k)
            a, b, c, d = corners = gather(own, place)
            _, slope_x, slope_y = _interpolate(corners, x, y)
            store(d_x, k, load(d_x, k) - weight * slope_x)
            store(d_y, k, load(d_y, k) - weight * slope_y)
            # A clamped face passes its gradient to the first corner that equals its limit.
            cut = load(excess, k)
            lowest, highest = minimum(minimum(a, b), minimum(c, d)), maximum(maximum(a, b), maximum(c, d))
            limit = if_equal(maximum(cut, 0), 0, lowest, highest)
            rest = if_equal(cut, 0, 0, load(d_out, k))
            to_a, rest = if_equal(a, limit, rest, 0), if_equal(a, limit, 0, rest)
            to_b, rest = if_equal(b, limit, rest, 0), if_equal(b, limit, 0, rest)
            to_c, to_d = if_equal(c, limit, rest, 0), if_equal(c, limit, 0, rest)
            a, b, c, d = _interpolate_adjoint(weight, x, y)
            scatter(sums, place, (a + to_a, b + to_b, c + to_c, d + to_d))
    _add_scattered(sums, d_own, work)
    along, across = (STRIDE, 1) if axis == 0 else (1, STRIDE)
    for i in range(CELLS):
        for j in range(0, CELLS, LANES):
            k = ORIGIN + i * STRIDE + j
            near = load(d_mean, k) + load(d_mean, k + along)
            far = load(d_mean, k - across) + load(d_mean, k - across + along)
            store(d_other, k, fma(0.25, near + far, load(d_other, k)))


@subroutine
def _cosine_transform(rows: Array, matrices: Array, out: Array) -> None:
    """Multiply the two halves of each row by one 32 x 32 matrix each, two rows at a time."""
    for half in range(2):
        for k in range(half * HALF, AREA, 2 * CELLS):
            a = b = c = d = e = f = g = h = zeros_like(load(rows, k))
            for term in range(HALF):
                at = (half * HALF + term) * HALF
                p, q = load(matrices, at), load(matrices, at + 8)
                r, s = load(matrices, at + 16), load(matrices, at + 24)
                one, two = rows[np.uint64(k + term)], rows[np.uint64(k + CELLS + term)]
                a, b, c, d = fma(one, p, a), fma(one, q, b), fma(one, r, c), fma(one, s, d)
                e, f, g, h = fma(two, p, e), fma(two, q, f), fma(two, r, g), fma(two, s, h)
            _store_half(out, k, a, b, c, d)
            _store_half(out, k + CELLS, e, f, g, h)


@inlined
def _store_half(out: Array, k: int, a: Any, b: Any, c: Any, d: Any) -> None:
    store(out, k, a)
    store(out, k + 8, b)
    store(out, k + 16, c)
    store(out, k + 24, d)


@subroutine
def _solve_tridiagonal(sources: Array, pivots: Array, out: Array) -> None:
    """Solve along x by the Thomas algorithm, for all modes along y."""
    for k in range(0, CELLS, LANES):
        store(out, k, load(sources, k) * load(pivots, k))
    for k in range(CELLS, AREA, LANES):
        store(out, k, (load(sources, k) - load(out, k - CELLS)) * load(pivots, k))
    for k in range(AREA - CELLS - LANES, -1, -LANES):
        store(out, k, load(out, k) - load(pivots, k) * load(out, k + CELLS))


@subroutine
def _close_obstacles(spectrum: Array, sources: Array, solver: Any, jumps: Array) -> None:
    """Add the sources that stop the flow through the blocked faces, evaluating the pressure only there."""
    _, _, _, modes, capacitance, blocked = solver
    count = blocked.shape[1]
    for face in range(count):
        low, high = blocked[0, face], blocked[1, face]
        jump = zeros_like(load(modes, 0))
        for j in range(0, CELLS, LANES):
            above = load(spectrum, (high & -CELLS) + j) * load(modes, (high & CELLS - 1) * CELLS + j)
            below = load(spectrum, (low & -CELLS) + j) * load(modes, (low & CELLS - 1) * CELLS + j)
            jump = jump + (above - below)
        jumps[face] = sum_lanes(jump)
    for face in range(count):
        terms = zeros_like(load(modes, 0))
        for j in range(0, len(jumps), LANES):
            terms = fma(load(capacitance, face * len(jumps) + j), load(jumps, j), terms)
        flux = sum_lanes(terms)
        for side in range(2):
            row, column = blocked[side, face] & -CELLS, (blocked[side, face] & CELLS - 1) * CELLS
            for j in range(0, CELLS, LANES):
                store(sources, row + j, fma(flux, load(modes, column + j), load(sources, row + j)))
            flux = -flux


@subroutine
def _project(velocity: Array, before: Array, after: Array, out: Array, solver: Any, jumps: Array, work: Array) -> None:
    """Compute out = after * P(before * velocity). P is symmetric, so swapping the masks gives the adjoint."""
    analysis, synthesis, pivots = solver[:3]
    folded, sources, spectrum, cells = work[0], work[1], work[2], work[3]
    u, v, mask_u, mask_v = velocity[0], velocity[1], before[0], before[1]
    for k in range(ORIGIN, ORIGIN + CELLS * STRIDE, LANES):
        store(u, k, load(u, k) * load(mask_u, k))
        store(v, k, load(v, k) * load(mask_v, k))
    # Even modes see only the sum of a row and its mirror image, and odd modes only the difference.
    for i in range(CELLS):
        for j in range(0, HALF, LANES):
            left = _divergence(u, v, ORIGIN + i * STRIDE + j)
            right = reverse(_divergence(u, v, ORIGIN + i * STRIDE + CELLS - LANES - j))
            store(folded, i * CELLS + j, left + right)
            store(folded, i * CELLS + HALF + j, left - right)
    _cosine_transform(folded, analysis, sources)
    _solve_tridiagonal(sources, pivots, spectrum)
    _close_obstacles(spectrum, sources, solver, jumps)
    _solve_tridiagonal(sources, pivots, spectrum)
    _cosine_transform(spectrum, synthesis, folded)
    for i in range(CELLS):
        for j in range(0, HALF, LANES):
            even, odd = load(folded, i * CELLS + j), load(folded, i * CELLS + HALF + j)
            store(cells, ORIGIN + i * STRIDE + j, even + odd)
            store(cells, ORIGIN + i * STRIDE + CELLS - LANES - j, reverse(even - odd))
    for axis in range(2):
        field, mask, result, along = velocity[axis], after[axis], out[axis], STRIDE if axis == 0 else 1
        for i in range(CELLS):
            for j in range(0, CELLS, LANES):
                k = ORIGIN + i * STRIDE + j
                store(result, k, (load(field, k) - (load(cells, k) - load(cells, k - along))) * load(mask, k))


@inlined
def _divergence(u: Array, v: Array, k: int) -> Any:
    return (load(u, k + STRIDE) - load(u, k)) + (load(v, k + 1) - load(v, k))


@subroutine
def _clear_margins(fields: Array) -> None:
    for index in range(len(fields)):
        field = fields[index]
        for k in range(ORIGIN):
            field[k] = 0
        for row in range(CELLS):
            for k in range(LANES):
                field[np.uint64(ORIGIN + row * STRIDE + CELLS + k)] = 0
        for k in range(ORIGIN + CELLS * STRIDE, SIZE):
            field[k] = 0


def _run_forward(
    velocity: Array, steps: int, masks: Array, solver: Any, tape: Array, jumps: Array, work: Array
) -> None:
    """Advance `velocity` (2, SIZE) in place. `tape` (steps or 1, 6, SIZE) records each step, or the last."""
    for step in range(steps):
        record = tape[step % len(tape)]
        _clear_margins(record[:4])
        _project(velocity, masks[0], masks[1], record, solver, jumps, work)
        for axis in range(2):
            _advect(record[axis], record[1 - axis], axis, record[2 + axis], record[4 + axis], velocity[axis], work)
    _project(velocity, masks[0], masks[1], velocity, solver, jumps, work)


def _run_adjoint(
    gradient: Array, masks: Array, solver: Any, tape: Array, jumps: Array, sums: Array, work: Array
) -> None:
    """Turn the gradient with respect to the last velocity (2, SIZE) into that for the first, in place."""
    d_out = work[6:]
    for step in range(len(tape) - 1, -1, -1):
        _project(gradient, masks[1], masks[0], d_out, solver, jumps, work)
        for axis in range(2):
            for k in range(SIZE):
                gradient[axis, k] = 0
        for axis in range(2):
            _advect_adjoint(tape[step], axis, d_out[axis], gradient, sums, work)
    _project(gradient, masks[1], masks[0], gradient, solver, jumps, work)


def compile_for(precision: str) -> tuple[Callable[..., None], Callable[..., None]]:
    """Return the forward and the adjoint kernel in one precision. They need `jumps`, `sums` and `work` zeroed."""
    one, two, three = (f"{precision}[{':, ' * rank}::1]" for rank in range(3))
    solver = f"Tuple(({one}, {one}, {one}, {one}, {one}, int64[:, ::1]))"
    forward = kernel(f"void({two}, int64, {three}, {solver}, {three}, {one}, {two})", _nrt=False)
    adjoint = kernel(f"void({two}, {three}, {solver}, {three}, {one}, {one}, {two})", _nrt=False)
    return forward(_run_forward), adjoint(_run_adjoint)
