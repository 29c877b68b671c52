"""Sixteen float32 values as one numba value, which LLVM maps onto whatever vector registers there are.

numba's own vectoriser cannot keep a tile of sums in registers, and a convolution needs just that.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

intrinsic: Any = extending.intrinsic  # its type hints keep the first argument, which callers do not pass

LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Float32x16")


_lanes = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, element: Any) -> Any:
    fields = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        last = builder.add(offset, offset.type(getattr(element, "count", 1) - 1))
        for position in (offset, last):
            cgutils.do_boundscheck(context, builder, position, fields.nitems)
    return builder.bitcast(builder.gep(fields.data, [offset]), element.as_pointer())


def _splat(builder: Any, value: Any) -> Any:
    single = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), LANES)([0] * LANES))


@intrinsic
def load(typer: Any, array: Any, offset: Any) -> Any:
    """array.flat[offset : offset + LANES] of a contiguous float32 array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[0], values[1], _VECTOR), align=4)

    return _lanes(array, types.intp), emit


@intrinsic
def store(typer: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, values[0], values[1], _VECTOR), align=4)

    return types.void(array, types.intp, _lanes), emit


@intrinsic
def spread(typer: Any, array: Any, offset: Any) -> Any:
    """array.flat[offset] in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _splat(builder, builder.load(_address(context, builder, array, values[0], values[1], ir.FloatType())))

    return _lanes(array, types.intp), emit


@intrinsic
def full(typer: Any, value: Any) -> Any:
    return _lanes(types.float32), lambda context, builder, signature, values: _splat(builder, values[0])


@intrinsic
def above(typer: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where left > right or either is NaN, so that a NaN is never hidden."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_unordered(">", values[0], values[1]), values[2], values[3])

    return _lanes(_lanes, _lanes, _lanes, _lanes), emit


def _define(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(typer: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values, flags=("contract",))

        return _lanes(_lanes, _lanes), emit

    @overload(symbol, strict=False)
    def choose(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if left == right == _lanes else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
