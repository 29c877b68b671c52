"""Four complex numbers, one per example, as one numba value that LLVM keeps in vector registers.

Every lane goes through the same instructions and none reads another, so an example's bits do not depend on
its neighbours. In memory a value is the four real parts, then the four imaginary parts.

numba does not see that the cached code of kernel.py depends on this file: touch that one after editing this.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

LANES = 4
WIDTH = 2 * LANES
"""The floats that one value takes in an array."""

intrinsic: Any = extending.intrinsic  # numba's stubs count `typer` among the arguments

_PART = ir.VectorType(ir.DoubleType(), LANES)
_PAIR = ir.LiteralStructType([_PART, _PART])
_FUSED = ("contract",)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Complex128x4")


_lanes = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _PAIR))


def _pair(builder: Any, parts: Any) -> Any:
    return cgutils.make_anonymous_struct(builder, list(parts), _PAIR)


def _parts(builder: Any, value: Any) -> list[Any]:
    """The vectors of a value. A real or complex scalar is repeated in every lane."""

    def spread(scalar: Any) -> Any:
        single = builder.insert_element(_PART(ir.Undefined), scalar, ir.IntType(32)(0))
        return builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), LANES)([0] * LANES))

    if value.type == ir.DoubleType():
        return [spread(value)] * 2
    parts = cgutils.unpack_tuple(builder, value, 2)
    return parts if value.type == _PAIR else [spread(part) for part in parts]


def _addresses(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> list[Any]:
    fields = context.make_array(kind)(context, builder, array)
    first = builder.mul(index, index.type(WIDTH))
    if context.enable_boundscheck:
        for position in (first, builder.add(first, index.type(WIDTH - 1))):
            cgutils.do_boundscheck(context, builder, position, fields.nitems)
    start = builder.bitcast(builder.gep(fields.data, [first]), _PART.as_pointer())
    return [start, builder.gep(start, [index.type(1)])]


@intrinsic
def load(typer: Any, array: Any, index: Any) -> Any:
    """Value number `index` of a contiguous float64 array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _addresses(context, builder, array, *values)
        return _pair(builder, [builder.load(address, align=8, typ=_PART) for address in addresses])

    return _lanes(array, types.intp), emit


@intrinsic
def store(typer: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        addresses = _addresses(context, builder, array, *values[:2])
        for part, address in zip(_parts(builder, values[2]), addresses, strict=True):
            builder.store(part, address, align=8)

    return types.void(array, types.intp, _lanes), emit


@intrinsic
def prefetch(typer: Any, array: Any, index: Any) -> Any:
    """Ask the processor to bring a value into its cache."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(_addresses(context, builder, array, *values)[0], cgutils.voidptr_t)
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])  # to read, to keep, as data

    return types.void(array, types.intp), emit


def _unary(formula: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def apply(typer: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _pair(builder, formula(builder, *_parts(builder, values[0])))

        return _lanes(_lanes), emit

    return apply


def _by_parts(instruction: str) -> Any:
    @intrinsic
    def apply(typer: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            operands = zip(_parts(builder, values[0]), _parts(builder, values[1]), strict=True)
            return _pair(builder, [getattr(builder, instruction)(a, b, flags=_FUSED) for a, b in operands])

        return _lanes(_lanes, right), emit

    return apply


conjugate = _unary(lambda builder, real, imaginary: (real, builder.fneg(imaginary)))
times_i = _unary(lambda builder, real, imaginary: (builder.fneg(imaginary), real))
each = _by_parts("fmul")
"""The real parts' product and the imaginary parts' product."""
_add, _subtract = _by_parts("fadd"), _by_parts("fsub")


@overload(operator.add, strict=False, jit_options={"forceinline": True})
def _sum(left: Any, right: Any) -> Any:
    return (lambda left, right: _add(left, right)) if left == right == _lanes else None


@overload(operator.sub, strict=False, jit_options={"forceinline": True})
def _difference(left: Any, right: Any) -> Any:
    return (lambda left, right: _subtract(left, right)) if left == right == _lanes else None


@overload(operator.mul, strict=False, jit_options={"forceinline": True})
def _product(left: Any, right: Any) -> Any:
    if left == _lanes and right == types.float64:
        return lambda left, right: each(left, right)
    if left == _lanes and right == types.complex128:
        return lambda left, right: each(left, right.real) + each(times_i(left), right.imag)
    return None
