"""The whole time loop of one example and its adjoint, compiled for the CPU. `scheme` is the definition."""

from collections.abc import Callable
from typing import Any

import numpy as np

from problems.compiled.cache import kernel
from problems.compiled.lanes import inlined, routine, store
from problems.fluid.domain import CELLS
from problems.fluid.faces import (
    LANES,
    ORIGIN,
    SIZE,
    STRIDE,
    drain,
    floor,
    fma,
    gather,
    if_equal,
    lane_numbers,
    load,
    maximum,
    minimum,
    reverse,
    scatter,
    total,
)

Array = np.ndarray
HALF = CELLS // 2
AREA = CELLS * CELLS


@inlined
def _shifts(own: Array, other: Array, k: int, axis: int) -> Any:
    """Both components of the velocity at the faces of one."""
    along, across = (STRIDE, 1) if axis == 0 else (1, STRIDE)
    near = load(other, k) + load(other, k - along)
    mean = 0.25 * (near + (load(other, k + across) + load(other, k + across - along)))
    return (load(own, k), mean) if axis == 0 else (mean, load(own, k))


@inlined
def _locate(i: int, j: int, shift_x: Any, shift_y: Any) -> Any:
    """The first corner of each shifted point, always within the field, and the point's offsets from it."""
    whole_x, whole_y = floor((shift_x,)), floor((shift_y,))
    row = minimum((maximum((whole_x + i, -2)), CELLS))
    column = minimum((maximum((whole_y + (lane_numbers((shift_y,)) + j), -2)), CELLS))
    return fma((row, STRIDE, column + ORIGIN)), shift_x - whole_x, shift_y - whole_y


@inlined
def _interpolate(corners: Any, x: Any, y: Any) -> Any:
    """The bilinear value and its slopes along x and y."""
    a, b, c, d = corners
    near, far = fma((y, b - a, a)), fma((y, d - c, c))
    return fma((x, far - near, near)), far - near, fma((x, (d - c) - (b - a), b - a))


@inlined
def _spread(value: Any, x: Any, y: Any) -> Any:
    far = value * x
    near = value - far
    return near - near * y, near * y, far - far * y, far * y


@routine
def _advect(own: Array, other: Array, axis: int, predicted: Array, excess: Array, out: Array, work: Array) -> None:
    """One component's step. `excess` is what the clamp cut off, and tells the adjoint which limit held."""
    places, part_x, part_y, lowest, highest = work[0], work[1], work[2], work[3], work[4]
    # Short loops, one to find the points and one to look them up, let the processor overlap their rounds.
    _trace(own, other, axis, -1, places, part_x, part_y)
    for i in range(CELLS):
        for j in range(0, CELLS, LANES):
            k = ORIGIN + i * STRIDE + j
            a, b, c, d = corners = gather(own, load(places, k))
            store(predicted, k, _interpolate(corners, load(part_x, k), load(part_y, k))[0])
            store(lowest, k, minimum((minimum((a, b)), minimum((c, d)))))
            store(highest, k, maximum((maximum((a, b)), maximum((c, d)))))
    _trace(own, other, axis, 1, places, part_x, part_y)
    for i in range(CELLS):
        for j in range(0, CELLS, LANES):
            k = ORIGIN + i * STRIDE + j
            returned = _interpolate(gather(predicted, load(places, k)), load(part_x, k), load(part_y, k))[0]
            corrected = fma((0.5, load(own, k) - returned, load(predicted, k)))
            clamped = minimum((load(highest, k), maximum((load(lowest, k), corrected))))
            store(out, k, clamped)
            store(excess, k, corrected - clamped)


@routine
def _trace(own: Array, other: Array, axis: int, sign: int, places: Array, part_x: Array, part_y: Array) -> None:
    for i in range(CELLS):
        for j in range(0, CELLS, LANES):
            k = ORIGIN + i * STRIDE + j
            shift_x, shift_y = _shifts(own, other, k, axis)
            place, x, y = _locate(i, j, shift_x * sign, shift_y * sign)
            store(places, k, place)
            store(part_x, k, x)
            store(part_y, k, y)


@routine
def _collect(sums: Array, out: Array, work: Array) -> None:
    """Add what was scattered to a field, and clear the slots."""
    first, second, third, fourth = work[0], work[1], work[2], work[3]
    for k in range(0, SIZE, LANES):
        a, b, c, d = drain(sums, k)
        store(first, k, a)
        store(second, k, b)
        store(third, k, c)
        store(fourth, k, d)
    for i in range(CELLS):
        for j in range(0, CELLS, LANES):
            k = ORIGIN + i * STRIDE + j
            far = load(third, k - STRIDE) + load(fourth, k - STRIDE - 1)
            store(out, k, load(out, k) + (load(first, k) + load(second, k - 1) + far))


@routine
def _advect_adjoint(record: Array, axis: int, given: Array, out: Array, sums: Array, work: Array) -> None:
    """Add one component's share to `out`, the gradient by both components before the step."""
    own, other, predicted, excess = record[axis], record[1 - axis], record[2 + axis], record[4 + axis]
    places, part_x, part_y, by_predicted, by_mean = work[0], work[1], work[2], work[4], work[5]
    by_own, by_other = out[axis], out[1 - axis]
    by_x, by_y = (by_own, by_mean) if axis == 0 else (by_mean, by_own)
    _trace(own, other, axis, 1, places, part_x, part_y)
    for i in range(CELLS):
        for j in range(0, CELLS, LANES):
            k = ORIGIN + i * STRIDE + j
            place, x, y = load(places, k), load(part_x, k), load(part_y, k)
            free = if_equal((load(excess, k), 0, load(given, k), 0))
            by_returned = -0.5 * free
            _, slope_x, slope_y = _interpolate(gather(predicted, place), x, y)
            store(by_predicted, k, free)
            store(by_own, k, load(by_own, k) - by_returned)
            store(by_mean, k, free * 0)
            store(by_x, k, fma((by_returned, slope_x, load(by_x, k))))
            store(by_y, k, fma((by_returned, slope_y, load(by_y, k))))
            scatter(sums, place, _spread(by_returned, x, y))
    _collect(sums, by_predicted, work)
    _trace(own, other, axis, -1, places, part_x, part_y)
    for i in range(CELLS):
        for j in range(0, CELLS, LANES):
            k = ORIGIN + i * STRIDE + j
            place, x, y, weight = load(places, k), load(part_x, k), load(part_y, k), load(by_predicted, k)
            a, b, c, d = corners = gather(own, place)
            _, slope_x, slope_y = _interpolate(corners, x, y)
            store(by_x, k, load(by_x, k) - weight * slope_x)
            store(by_y, k, load(by_y, k) - weight * slope_y)
            # A clamped face passes its gradient to the first corner that equals its limit.
            cut = load(excess, k)
            lowest, highest = minimum((minimum((a, b)), minimum((c, d)))), maximum((maximum((a, b)), maximum((c, d))))
            limit = if_equal((maximum((cut, 0)), 0, lowest, highest))
            rest = if_equal((cut, 0, 0, load(given, k)))
            to_a, rest = if_equal((a, limit, rest, 0)), if_equal((a, limit, 0, rest))
            to_b, rest = if_equal((b, limit, rest, 0)), if_equal((b, limit, 0, rest))
            to_c, to_d = if_equal((c, limit, rest, 0)), if_equal((c, limit, 0, rest))
            a, b, c, d = _spread(weight, x, y)
            scatter(sums, place, (a + to_a, b + to_b, c + to_c, d + to_d))
    _collect(sums, by_own, work)
    along, across = (STRIDE, 1) if axis == 0 else (1, STRIDE)
    for i in range(CELLS):
        for j in range(0, CELLS, LANES):
            k = ORIGIN + i * STRIDE + j
            near = load(by_mean, k) + load(by_mean, k + along)
            far = load(by_mean, k - across) + load(by_mean, k - across + along)
            store(by_other, k, fma((0.25, near + far, load(by_other, k))))


@routine
def _transform(rows: Array, matrices: Array, out: Array) -> None:
    """Multiply the two halves of each row by one 32 x 32 matrix each, two rows at a time."""
    for half in range(2):
        for k in range(half * HALF, AREA, 2 * CELLS):
            a = b = c = d = e = f = g = h = lane_numbers((load(rows, k),)) * 0
            for term in range(HALF):
                at = (half * HALF + term) * HALF
                p, q = load(matrices, at), load(matrices, at + 8)
                r, s = load(matrices, at + 16), load(matrices, at + 24)
                one, two = rows[np.uint64(k + term)], rows[np.uint64(k + CELLS + term)]
                a, b, c, d = fma((one, p, a)), fma((one, q, b)), fma((one, r, c)), fma((one, s, d))
                e, f, g, h = fma((two, p, e)), fma((two, q, f)), fma((two, r, g)), fma((two, s, h))
            _store_half(out, k, a, b, c, d)
            _store_half(out, k + CELLS, e, f, g, h)


@inlined
def _store_half(out: Array, k: int, a: Any, b: Any, c: Any, d: Any) -> None:
    store(out, k, a)
    store(out, k + 8, b)
    store(out, k + 16, c)
    store(out, k + 24, d)


@routine
def _eliminate(sources: Array, pivots: Array, out: Array) -> None:
    """The tridiagonal solve along x, for all modes along y."""
    for k in range(0, CELLS, LANES):
        store(out, k, load(sources, k) * load(pivots, k))
    for k in range(CELLS, AREA, LANES):
        store(out, k, (load(sources, k) - load(out, k - CELLS)) * load(pivots, k))
    for k in range(AREA - CELLS - LANES, -1, -LANES):
        store(out, k, load(out, k) - load(pivots, k) * load(out, k + CELLS))


@routine
def _close_obstacles(spectrum: Array, sources: Array, solver: Any, jumps: Array) -> None:
    """Add the sources that stop the flow through the blocked faces, evaluating the pressure only there."""
    _, _, _, modes, capacitance, blocked = solver
    count = blocked.shape[1]
    for face in range(count):
        low, high = blocked[0, face], blocked[1, face]
        jump = lane_numbers((load(modes, 0),)) * 0
        for j in range(0, CELLS, LANES):
            above = load(spectrum, (high & -CELLS) + j) * load(modes, (high & CELLS - 1) * CELLS + j)
            below = load(spectrum, (low & -CELLS) + j) * load(modes, (low & CELLS - 1) * CELLS + j)
            jump = jump + (above - below)
        jumps[face] = total(jump)
    for face in range(count):
        terms = lane_numbers((load(modes, 0),)) * 0
        for j in range(0, len(jumps), LANES):
            terms = fma((load(capacitance, face * len(jumps) + j), load(jumps, j), terms))
        flux = total(terms)
        for side in range(2):
            row, column = blocked[side, face] & -CELLS, (blocked[side, face] & CELLS - 1) * CELLS
            for j in range(0, CELLS, LANES):
                store(sources, row + j, fma((flux, load(modes, column + j), load(sources, row + j))))
            flux = -flux


@routine
def _project(velocity: Array, before: Array, after: Array, out: Array, solver: Any, jumps: Array, work: Array) -> None:
    """out = after * P(before * velocity). P is symmetric, so swapping the masks gives the adjoint."""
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
            right = reverse((_divergence(u, v, ORIGIN + i * STRIDE + CELLS - LANES - j),))
            store(folded, i * CELLS + j, left + right)
            store(folded, i * CELLS + HALF + j, left - right)
    _transform(folded, analysis, sources)
    _eliminate(sources, pivots, spectrum)
    _close_obstacles(spectrum, sources, solver, jumps)
    _eliminate(sources, pivots, spectrum)
    _transform(spectrum, synthesis, folded)
    for i in range(CELLS):
        for j in range(0, HALF, LANES):
            even, odd = load(folded, i * CELLS + j), load(folded, i * CELLS + HALF + j)
            store(cells, ORIGIN + i * STRIDE + j, even + odd)
            store(cells, ORIGIN + i * STRIDE + CELLS - LANES - j, reverse((even - odd,)))
    for axis in range(2):
        field, mask, result, along = velocity[axis], after[axis], out[axis], STRIDE if axis == 0 else 1
        for i in range(CELLS):
            for j in range(0, CELLS, LANES):
                k = ORIGIN + i * STRIDE + j
                store(
                    result,
                    k,
                    (load(field, k) - (load(cells, k) - load(cells, k - along))) * load(mask, k),
                )


@inlined
def _divergence(u: Array, v: Array, k: int) -> Any:
    return (load(u, k + STRIDE) - load(u, k)) + (load(v, k + 1) - load(v, k))


@routine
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
    """Turn the gradient by the last velocity (2, SIZE) into that by the first, in place."""
    given = work[6:]
    for step in range(len(tape) - 1, -1, -1):
        _project(gradient, masks[1], masks[0], given, solver, jumps, work)
        for axis in range(2):
            for k in range(SIZE):
                gradient[axis, k] = 0
        for axis in range(2):
            _advect_adjoint(tape[step], axis, given[axis], gradient, sums, work)
    _project(gradient, masks[1], masks[0], gradient, solver, jumps, work)


def compile_for(precision: str) -> tuple[Callable[..., None], Callable[..., None]]:
    """The forward and the adjoint kernel in one precision. `jumps`, `sums` and `work` must come zeroed."""
    one, two, three = (f"{precision}[{':, ' * rank}::1]" for rank in range(3))
    solver = f"Tuple(({one}, {one}, {one}, {one}, {one}, int64[:, ::1]))"
    forward = kernel(f"void({two}, int64, {three}, {solver}, {three}, {one}, {two})", _nrt=False)
    adjoint = kernel(f"void({two}, {three}, {solver}, {three}, {one}, {one}, {two})", _nrt=False)
    return forward(_run_forward), adjoint(_run_adjoint)
