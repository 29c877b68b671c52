"""The memory layout of the fluid kernel's fields, and SIMD gather and scatter on them.

A field is flat, with face (i, j) at ORIGIN + i * STRIDE + j, and is padded by at least two zeros on every side.
A vector holds eight neighbouring faces. Arithmetic is strictly IEEE, so that NaN is compared and propagated reliably.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from problems.compiled.simd import INT, Vector, intrinsic, make_load, shuffle, vector_pointer
from problems.fluid.domain import CELLS

LANES = 8
STRIDE = CELLS + LANES
ORIGIN = 2 * STRIDE + LANES
SIZE = (CELLS + 5) * STRIDE

load = make_load(LANES, fused=False)


def _lane_indices(builder: Any, places: Any) -> list[Any]:
    whole = builder.fptosi(places, ir.VectorType(INT, LANES))
    return [builder.zext(builder.extract_element(whole, INT(lane)), ir.IntType(64)) for lane in range(LANES)]


@intrinsic
def sum_lanes(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        value = args[0]
        for distance in (4, 2, 1):
            value = builder.fadd(value, shuffle(builder, value, value, [k ^ distance for k in range(LANES)]))
        return builder.extract_element(value, INT(0))

    return vector.dtype(vector), emit


@intrinsic
def gather(_: Any, field: Any, places: Any) -> Any:
    """Read field[place], field[place + 1], field[place + STRIDE] and field[place + STRIDE + 1]."""
    result = types.UniTuple(places, 4)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        indices, corners = _lane_indices(builder, args[1]), []
        for offset in (0, STRIDE):
            starts = [builder.add(indices[k], indices[k].type(offset)) for k in (0, 1, 4, 5, 2, 3, 6, 7)]
            parts = [builder.load(vector_pointer(context, builder, field, args[0], at, 2), align=4) for at in starts]
            for size in (4, 8):
                parts = [shuffle(builder, a, b, range(size)) for a, b in zip(parts[::2], parts[1::2], strict=True)]
            # This order of loads and lanes needs no shuffle across the halves of a register.
            corners += [
                shuffle(builder, parts[0], parts[1], [k + odd for k in (0, 2, 8, 10, 4, 6, 12, 14)]) for odd in (0, 1)
            ]
        return context.make_tuple(builder, result, corners)

    return result(field, places), emit


@intrinsic
def scatter(_: Any, sums: Any, places: Any, corners: Any) -> Any:
    """Apply the adjoint of `gather`. Each place has four slots, because overlapping writes would stall the CPU."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        a, b, c, d = cgutils.unpack_tuple(builder, args[2])
        indices = _lane_indices(builder, args[1])
        for start in (0, 2):
            order = [start + k for k in (0, 8, 1, 9, 4, 12, 5, 13)]
            near, far = shuffle(builder, a, b, order), shuffle(builder, c, d, order)
            for pair, lane in enumerate(start + k for k in (0, 1, 4, 5)):
                slot = builder.mul(indices[lane], indices[lane].type(4))
                pointer = vector_pointer(context, builder, sums, args[0], slot, 4)
                four = shuffle(builder, near, far, [2 * pair + k for k in (0, 1, 8, 9)])
                builder.store(builder.fadd(builder.load(pointer, align=4), four), pointer, align=4)

    return types.void(sums, places, corners), emit


@intrinsic
def take_sums(_: Any, sums: Any, index: Any) -> Any:
    """Return the four slots of eight neighbouring places, and set them to zero."""
    result = types.UniTuple(Vector(sums.dtype, LANES, fused=False), 4)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pointer = vector_pointer(context, builder, sums, args[0], builder.mul(args[1], args[1].type(4)), 4 * LANES)
        block = builder.load(pointer, align=4)
        builder.store(block.type(None), pointer, align=4)
        slots = [shuffle(builder, block, block, range(slot, 4 * LANES, 4)) for slot in range(4)]
        return context.make_tuple(builder, result, slots)

    return result(sums, types.int64), emit
