"""The whole time loop of one example and its adjoint, compiled for the CPU. `scheme` is the definition.

The loops work on eight neighbouring faces at once. LLVM does not vectorise table look-ups by itself, so the
first part of this file gives numba a vector type. It is here because numba's cache watches this file alone.

A field is flat, with face (i, j) at ORIGIN + i * STRIDE + j, and at least two rings of zeros round it.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from problems.compiled import kernel

Array = np.ndarray
LANES = 8
CELLS = 64
HALF = CELLS // 2
AREA = CELLS * CELLS
STRIDE = CELLS + LANES
ORIGIN = 2 * STRIDE + LANES
SIZE = (CELLS + 5) * STRIDE
INT = ir.IntType(32)
_intrinsic: Any = intrinsic  # numba's annotation keeps the first argument, which callers do not pass


class Lanes(types.Type):
    """Eight floats. Arithmetic on them is strict IEEE, so that NaN is compared and passed on reliably."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"FluidLanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES))


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT, len(order)), list(order)))


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    suffix = f"v{LANES}f{32 if args[-1].type.element == ir.FloatType() else 64}"
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}"), args)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int) -> Any:
    """The address of `count` elements, checked under NUMBA_BOUNDSCHECK."""
    array = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        for end in (index, builder.add(index, index.type(count - 1))):
            inside = builder.icmp_unsigned("<", end, array.nitems)
            with builder.if_then(builder.not_(inside)):
                context.call_conv.return_user_exc(builder, IndexError, ("index is out of bounds",))
    vector = ir.VectorType(context.get_value_type(kind.dtype), count)
    return builder.bitcast(builder.gep(array.data, [index]), vector.as_pointer())


def _lane_indices(builder: Any, places: Any) -> list[Any]:
    whole = builder.fptosi(places, ir.VectorType(INT, LANES))
    return [builder.zext(builder.extract_element(whole, INT(lane)), ir.IntType(64)) for lane in range(LANES)]


def _lanewise(emit: Callable[..., Any]) -> Any:
    """A function of a tuple of lanes and scalars, the scalars being repeated in the lanes' precision."""

    @_intrinsic
    def apply(_: Any, operands: Any) -> Any:
        lanes = next(kind for kind in operands if isinstance(kind, Lanes))

        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            def widened(value: Any, kind: Any) -> Any:
                if kind == lanes:
                    return value
                empty = context.get_value_type(lanes)(ir.Undefined)
                one = builder.insert_element(empty, context.cast(builder, value, kind, lanes.dtype), INT(0))
                return _shuffle(builder, one, one, [0] * LANES)

            return emit(builder, *map(widened, cgutils.unpack_tuple(builder, args[0]), operands))

        return lanes(operands), generate

    return apply


def _define_operator(function: Any, instruction: str) -> None:
    apply = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b))

    @overload(function)
    def _(a, b):  # type: ignore[no-untyped-def]  # numba wants the very signature of the lambda
        return (lambda a, b: apply((a, b))) if isinstance(a, Lanes) or isinstance(b, Lanes) else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_fma = _lanewise(lambda builder, a, b, c: _call(builder, "fmuladd", a.type, a, b, c))
_floor = _lanewise(lambda builder, a: _call(builder, "floor", a.type, a))
_reverse = _lanewise(lambda builder, a: _shuffle(builder, a, a, range(LANES)[::-1]))
_lane_numbers = _lanewise(lambda _, like: like.type([float(lane) for lane in range(LANES)]))
_if_equal = _lanewise(lambda builder, a, b, yes, no: builder.select(builder.fcmp_ordered("==", a, b), yes, no))
# Both give their second operand if either is NaN.
_min = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_max = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@_intrinsic
def _total(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        value = args[0]
        for distance in (4, 2, 1):
            value = builder.fadd(value, _shuffle(builder, value, value, [k ^ distance for k in range(LANES)]))
        return builder.extract_element(value, INT(0))

    return lanes.dtype(lanes), generate


@_intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, array, args[0], args[1], LANES), align=4)

    return Lanes(array.dtype)(array, types.int64), generate


@_intrinsic
def _store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, array, args[0], args[1], LANES), align=4)

    return types.void(array, types.int64, Lanes(array.dtype)), generate


@_intrinsic
def _gather(_: Any, field: Any, places: Any) -> Any:
    """The corners field[place], field[place + 1], field[place + STRIDE] and field[place + STRIDE + 1]."""
    result = types.UniTuple(places, 4)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        indices, corners = _lane_indices(builder, args[1]), []
        for offset in (0, STRIDE):
            starts = [builder.add(indices[k], indices[k].type(offset)) for k in (0, 1, 4, 5, 2, 3, 6, 7)]
            parts = [builder.load(_pointer(context, builder, field, args[0], at, 2), align=4) for at in starts]
            for size in (4, 8):
                parts = [_shuffle(builder, a, b, range(size)) for a, b in zip(parts[::2], parts[1::2], strict=True)]
            # This order of loads and lanes needs no shuffle across the halves of a register.
            corners += [
                _shuffle(builder, parts[0], parts[1], [k + odd for k in (0, 2, 8, 10, 4, 6, 12, 14)]) for odd in (0, 1)
            ]
        return context.make_tuple(builder, result, corners)

    return result(field, places), generate


@_intrinsic
def _scatter(_: Any, sums: Any, places: Any, corners: Any) -> Any:
    """The adjoint of `_gather`, into four slots per place: overlapping writes would stall the processor."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        a, b, c, d = cgutils.unpack_tuple(builder, args[2])
        indices = _lane_indices(builder, args[1])
        for start in (0, 2):
            order = [start + k for k in (0, 8, 1, 9, 4, 12, 5, 13)]
            near, far = _shuffle(builder, a, b, order), _shuffle(builder, c, d, order)
            for pair, lane in enumerate(start + k for k in (0, 1, 4, 5)):
                slot = builder.mul(indices[lane], indices[lane].type(4))
                pointer = _pointer(context, builder, sums, args[0], slot, 4)
                four = _shuffle(builder, near, far, [2 * pair + k for k in (0, 1, 8, 9)])
                builder.store(builder.fadd(builder.load(pointer, align=4), four), pointer, align=4)

    return types.void(sums, places, corners), generate


@_intrinsic
def _drain(_: Any, sums: Any, index: Any) -> Any:
    """The four slots of eight neighbouring places, which are then cleared."""
    result = types.UniTuple(Lanes(sums.dtype), 4)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pointer = _pointer(context, builder, sums, args[0], builder.mul(args[1], args[1].type(4)), 4 * LANES)
        block = builder.load(pointer, align=4)
        builder.store(block.type(None), pointer, align=4)
        slots = [_shuffle(builder, block, block, range(slot, 4 * LANES, 4)) for slot in range(4)]
        return context.make_tuple(builder, result, slots)

    return result(sums, types.int64), generate


# Neither kind of helper allocates, so neither needs reference counts, which cost more than the arithmetic.
_njit: Any = njit  # numba's annotation lacks these options
_inlined = _njit(forceinline=True, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
_routine = _njit(error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


@_inlined
def _shifts(own: Array, other: Array, k: int, axis: int) -> Any:
    """Both components of the velocity at the faces of one."""
    along, across = (STRIDE, 1) if axis == 0 else (1, STRIDE)
    near = _load(other, k) + _load(other, k - along)
    mean = 0.25 * (near + (_load(other, k + across) + _load(other, k + across - along)))
    return (_load(own, k), mean) if axis == 0 else (mean, _load(own, k))


@_inlined
def _locate(i: int, j: int, shift_x: Any, shift_y: Any) -> Any:
    """The first corner of each shifted point, always within the field, and the point's offsets from it."""
    whole_x, whole_y = _floor((shift_x,)), _floor((shift_y,))
    row = _min((_max((whole_x + i, -2)), CELLS))
    column = _min((_max((whole_y + (_lane_numbers((shift_y,)) + j), -2)), CELLS))
    return _fma((row, STRIDE, column + ORIGIN)), shift_x - whole_x, shift_y - whole_y


@_inlined
def _interpolate(corners: Any, x: Any, y: Any) -> Any:
    """The bilinear value and its slopes along x and y."""
    a, b, c, d = corners
    near, far = _fma((y, b - a, a)), _fma((y, d - c, c))
    return _fma((x, far - near, near)), far - near, _fma((x, (d - c) - (b - a), b - a))


@_inlined
def _spread(value: Any, x: Any, y: Any) -> Any:
    far = value * x
    near = value - far
    return near - near * y, near * y, far - far * y, far * y


@_routine
def _advect(own: Array, other: Array, axis: int, predicted: Array, excess: Array, out: Array, work: Array) -> None:
    """One component's step. `excess` is what the clamp cut off, and tells the adjoint which limit held."""
    places, part_x, part_y, lowest, highest = work[0], work[1], work[2], work[3], work[4]
    # Short loops, one to find the points and one to look them up, let the processor overlap their rounds.
    _trace(own, other, axis, -1, places, part_x, part_y)
    for i in range(CELLS):
        for j in range(0, CELLS, LANES):
            k = ORIGIN + i * STRIDE + j
            a, b, c, d = corners = _gather(own, _load(places, k))
            _store(predicted, k, _interpolate(corners, _load(part_x, k), _load(part_y, k))[0])
            _store(lowest, k, _min((_min((a, b)), _min((c, d)))))
            _store(highest, k, _max((_max((a, b)), _max((c, d)))))
    _trace(own, other, axis, 1, places, part_x, part_y)
    for i in range(CELLS):
        for j in range(0, CELLS, LANES):
            k = ORIGIN + i * STRIDE + j
            returned = _interpolate(_gather(predicted, _load(places, k)), _load(part_x, k), _load(part_y, k))[0]
            corrected = _fma((0.5, _load(own, k) - returned, _load(predicted, k)))
            clamped = _min((_load(highest, k), _max((_load(lowest, k), corrected))))
            _store(out, k, clamped)
            _store(excess, k, corrected - clamped)


@_routine
def _trace(own: Array, other: Array, axis: int, sign: int, places: Array, part_x: Array, part_y: Array) -> None:
    for i in range(CELLS):
        for j in range(0, CELLS, LANES):
            k = ORIGIN + i * STRIDE + j
            shift_x, shift_y = _shifts(own, other, k, axis)
            place, x, y = _locate(i, j, shift_x * sign, shift_y * sign)
            _store(places, k, place)
            _store(part_x, k, x)
            _store(part_y, k, y)


@_routine
def _collect(sums: Array, out: Array, work: Array) -> None:
    """Add what was scattered to a field, and clear the slots."""
    first, second, third, fourth = work[0], work[1], work[2], work[3]
    for k in range(0, SIZE, LANES):
        a, b, c, d = _drain(sums, k)
        _store(first, k, a)
        _store(second, k, b)
        _store(third, k, c)
        _store(fourth, k, d)
    for i in range(CELLS):
        for j in range(0, CELLS, LANES):
            k = ORIGIN + i * STRIDE + j
            far = _load(third, k - STRIDE) + _load(fourth, k - STRIDE - 1)
            _store(out, k, _load(out, k) + (_load(first, k) + _load(second, k - 1) + far))


@_routine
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
            place, x, y = _load(places, k), _load(part_x, k), _load(part_y, k)
            free = _if_equal((_load(excess, k), 0, _load(given, k), 0))
            by_returned = -0.5 * free
            _, slope_x, slope_y = _interpolate(_gather(predicted, place), x, y)
            _store(by_predicted, k, free)
            _store(by_own, k, _load(by_own, k) - by_returned)
            _store(by_mean, k, free * 0)
            _store(by_x, k, _fma((by_returned, slope_x, _load(by_x, k))))
            _store(by_y, k, _fma((by_returned, slope_y, _load(by_y, k))))
            _scatter(sums, place, _spread(by_returned, x, y))
    _collect(sums, by_predicted, work)
    _trace(own, other, axis, -1, places, part_x, part_y)
    for i in range(CELLS):
        for j in range(0, CELLS, LANES):
            k = ORIGIN + i * STRIDE + j
            place, x, y, weight = _load(places, k), _load(part_x, k), _load(part_y, k), _load(by_predicted, k)
            a, b, c, d = corners = _gather(own, place)
            _, slope_x, slope_y = _interpolate(corners, x, y)
            _store(by_x, k, _load(by_x, k) - weight * slope_x)
            _store(by_y, k, _load(by_y, k) - weight * slope_y)
            # A clamped face passes its gradient to the first corner that equals its limit.
            cut = _load(excess, k)
            lowest, highest = _min((_min((a, b)), _min((c, d)))), _max((_max((a, b)), _max((c, d))))
            limit = _if_equal((_max((cut, 0)), 0, lowest, highest))
            rest = _if_equal((cut, 0, 0, _load(given, k)))
            to_a, rest = _if_equal((a, limit, rest, 0)), _if_equal((a, limit, 0, rest))
            to_b, rest = _if_equal((b, limit, rest, 0)), _if_equal((b, limit, 0, rest))
            to_c, to_d = _if_equal((c, limit, rest, 0)), _if_equal((c, limit, 0, rest))
            a, b, c, d = _spread(weight, x, y)
            _scatter(sums, place, (a + to_a, b + to_b, c + to_c, d + to_d))
    _collect(sums, by_own, work)
    along, across = (STRIDE, 1) if axis == 0 else (1, STRIDE)
    for i in range(CELLS):
        for j in range(0, CELLS, LANES):
            k = ORIGIN + i * STRIDE + j
            near = _load(by_mean, k) + _load(by_mean, k + along)
            far = _load(by_mean, k - across) + _load(by_mean, k - across + along)
            _store(by_other, k, _fma((0.25, near + far, _load(by_other, k))))


@_routine
def _transform(rows: Array, matrices: Array, out: Array) -> None:
    """Multiply the two halves of each row by one 32 x 32 matrix each, two rows at a time."""
    for half in range(2):
        for k in range(half * HALF, AREA, 2 * CELLS):
            a = b = c = d = e = f = g = h = _lane_numbers((_load(rows, k),)) * 0
            for term in range(HALF):
                at = (half * HALF + term) * HALF
                p, q = _load(matrices, at), _load(matrices, at + 8)
                r, s = _load(matrices, at + 16), _load(matrices, at + 24)
                one, two = rows[np.uint64(k + term)], rows[np.uint64(k + CELLS + term)]
                a, b, c, d = _fma((one, p, a)), _fma((one, q, b)), _fma((one, r, c)), _fma((one, s, d))
                e, f, g, h = _fma((two, p, e)), _fma((two, q, f)), _fma((two, r, g)), _fma((two, s, h))
            _store_half(out, k, a, b, c, d)
            _store_half(out, k + CELLS, e, f, g, h)


@_inlined
def _store_half(out: Array, k: int, a: Any, b: Any, c: Any, d: Any) -> None:
    _store(out, k, a)
    _store(out, k + 8, b)
    _store(out, k + 16, c)
    _store(out, k + 24, d)


@_routine
def _eliminate(sources: Array, pivots: Array, out: Array) -> None:
    """The tridiagonal solve along x, for all modes along y."""
    for k in range(0, CELLS, LANES):
        _store(out, k, _load(sources, k) * _load(pivots, k))
    for k in range(CELLS, AREA, LANES):
        _store(out, k, (_load(sources, k) - _load(out, k - CELLS)) * _load(pivots, k))
    for k in range(AREA - CELLS - LANES, -1, -LANES):
        _store(out, k, _load(out, k) - _load(pivots, k) * _load(out, k + CELLS))


@_routine
def _close_obstacles(spectrum: Array, sources: Array, solver: Any, jumps: Array) -> None:
    """Add the sources that stop the flow through the blocked faces, evaluating the pressure only there."""
    _, _, _, modes, capacitance, blocked = solver
    count = blocked.shape[1]
    for face in range(count):
        low, high = blocked[0, face], blocked[1, face]
        jump = _lane_numbers((_load(modes, 0),)) * 0
        for j in range(0, CELLS, LANES):
            above = _load(spectrum, (high & -CELLS) + j) * _load(modes, (high & CELLS - 1) * CELLS + j)
            below = _load(spectrum, (low & -CELLS) + j) * _load(modes, (low & CELLS - 1) * CELLS + j)
            jump = jump + (above - below)
        jumps[face] = _total(jump)
    for face in range(count):
        terms = _lane_numbers((_load(modes, 0),)) * 0
        for j in range(0, len(jumps), LANES):
            terms = _fma((_load(capacitance, face * len(jumps) + j), _load(jumps, j), terms))
        flux = _total(terms)
        for side in range(2):
            row, column = blocked[side, face] & -CELLS, (blocked[side, face] & CELLS - 1) * CELLS
            for j in range(0, CELLS, LANES):
                _store(sources, row + j, _fma((flux, _load(modes, column + j), _load(sources, row + j))))
            flux = -flux


@_routine
def _project(velocity: Array, before: Array, after: Array, out: Array, solver: Any, jumps: Array, work: Array) -> None:
    """out = after * P(before * velocity). P is symmetric, so swapping the masks gives the adjoint."""
    analysis, synthesis, pivots = solver[:3]
    folded, sources, spectrum, cells = work[0], work[1], work[2], work[3]
    u, v, mask_u, mask_v = velocity[0], velocity[1], before[0], before[1]
    for k in range(ORIGIN, ORIGIN + CELLS * STRIDE, LANES):
        _store(u, k, _load(u, k) * _load(mask_u, k))
        _store(v, k, _load(v, k) * _load(mask_v, k))
    # Even modes see only the sum of a row and its mirror image, and odd modes only the difference.
    for i in range(CELLS):
        for j in range(0, HALF, LANES):
            left = _divergence(u, v, ORIGIN + i * STRIDE + j)
            right = _reverse((_divergence(u, v, ORIGIN + i * STRIDE + CELLS - LANES - j),))
            _store(folded, i * CELLS + j, left + right)
            _store(folded, i * CELLS + HALF + j, left - right)
    _transform(folded, analysis, sources)
    _eliminate(sources, pivots, spectrum)
    _close_obstacles(spectrum, sources, solver, jumps)
    _eliminate(sources, pivots, spectrum)
    _transform(spectrum, synthesis, folded)
    for i in range(CELLS):
        for j in range(0, HALF, LANES):
            even, odd = _load(folded, i * CELLS + j), _load(folded, i * CELLS + HALF + j)
            _store(cells, ORIGIN + i * STRIDE + j, even + odd)
            _store(cells, ORIGIN + i * STRIDE + CELLS - LANES - j, _reverse((even - odd,)))
    for axis in range(2):
        field, mask, result, along = velocity[axis], after[axis], out[axis], STRIDE if axis == 0 else 1
        for i in range(CELLS):
            for j in range(0, CELLS, LANES):
                k = ORIGIN + i * STRIDE + j
                _store(
                    result,
                    k,
                    (_load(field, k) - (_load(cells, k) - _load(cells, k - along))) * _load(mask, k),
                )


@_inlined
def _divergence(u: Array, v: Array, k: int) -> Any:
    return (_load(u, k + STRIDE) - _load(u, k)) + (_load(v, k + 1) - _load(v, k))


@_routine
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
