"""A SIMD vector type for numba, which LLVM maps onto the processor's vector registers.

numba's auto-vectoriser can neither keep a tile of sums in registers nor gather values from a table. A vector
supports +, -, * and /, and the element-wise functions at the end of this file. A scalar operand is broadcast to
all lanes, in the vector's precision.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

INT = ir.IntType(32)
intrinsic: Any = extending.intrinsic  # its type hints keep the first argument, which callers do not pass

# These decorators are for helpers that allocate nothing. They switch off reference counting, which would cost more
# than the arithmetic. numba has no public option for that.
_HELPER: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inlined, subroutine = njit(forceinline=True, **_HELPER), njit(**_HELPER)


class Vector(types.Type):
    """The numba type of `count` floats. Arithmetic is strictly IEEE, except that `fused` allows multiply-adds."""

    def __init__(self, dtype: Any, count: int, fused: bool) -> None:
        self.dtype, self.count = dtype, count
        self.flags = ("contract",) if fused else ()
        super().__init__(f"Vector({dtype}, {count}, {fused})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.count))


def shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT, len(order)), list(order)))


def vector_pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any, count: int) -> Any:
    """Emit a pointer to `count` elements of a contiguous array, with bounds checks under NUMBA_BOUNDSCHECK."""
    array = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        for position in (offset, builder.add(offset, offset.type(count - 1))):
            cgutils.do_boundscheck(context, builder, position, array.nitems)
    vector = ir.VectorType(context.get_value_type(kind.dtype), count)
    return builder.bitcast(builder.gep(array.data, [offset]), vector.as_pointer())


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if kind == vector:
        return value
    empty = context.get_value_type(vector)(ir.Undefined)
    one = builder.insert_element(empty, context.cast(builder, value, kind, vector.dtype), INT(0))
    return shuffle(builder, one, one, [0] * vector.count)


def make_load(count: int, *, fused: bool, broadcast: bool = False) -> Any:
    """Return `load(array, offset)`, which reads `count` values of the flat array, or one to `broadcast`."""

    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            pointer = vector_pointer(context, builder, array, values[0], values[1], 1 if broadcast else count)
            loaded = builder.load(pointer, align=4)
            return shuffle(builder, loaded, loaded, [0] * count) if broadcast else loaded

        return Vector(array.dtype, count, fused)(array, types.intp), emit

    return load


def make_full(vector: Vector) -> Any:
    """Return `full(value)`, which gives a vector of this type with the value in every lane."""

    @intrinsic
    def full(_: Any, value: Any) -> Any:
        return vector(value), lambda context, builder, _, values: _broadcast(context, builder, values[0], value, vector)

    return full


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector to the flat array, from `offset` on."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], vector_pointer(context, builder, array, values[0], values[1], vector.count), align=4)

    return (types.void(array, types.intp, vector), emit) if vector.dtype == array.dtype else None


def elementwise(formula: Callable[..., Any]) -> Any:
    """Return a function of vectors and scalars. `formula(builder, type, *vectors)` emits its LLVM code."""

    @intrinsic
    def apply(_: Any, *operands: Any) -> Any:
        vector = next(kind for kind in operands if isinstance(kind, Vector))

        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, values[0]), operands, strict=True)
            return formula(builder, vector, *(_broadcast(context, builder, *operand, vector) for operand in given))

        return vector(types.StarArgTuple.from_types(operands)), emit

    return apply


def _define_operator(symbol: Any, instruction: str) -> None:
    apply = elementwise(lambda builder, vector, a, b: getattr(builder, instruction)(a, b, flags=vector.flags))

    @overload(symbol, strict=False, jit_options={"forceinline": True})
    def choose(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b)) if isinstance(a, Vector) or isinstance(b, Vector) else None


def _call(builder: Any, vector: Vector, name: str, *args: Any) -> Any:
    """Emit a call of an LLVM intrinsic whose arguments and result all have this vector type."""
    signature = ir.FunctionType(args[0].type, [arg.type for arg in args])
    full_name = f"llvm.{name}.v{vector.count}f{vector.dtype.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), args)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
negated = elementwise(lambda builder, _, a: builder.fneg(a))
fma = elementwise(lambda builder, vector, a, b, c: _call(builder, vector, "fmuladd", a, b, c))
floor = elementwise(lambda builder, vector, a: _call(builder, vector, "floor", a))
reverse = elementwise(lambda builder, vector, a: shuffle(builder, a, a, range(vector.count)[::-1]))
zeros_like = elementwise(lambda builder, vector, like: like.type([0.0] * vector.count))
arange_like = elementwise(lambda builder, vector, like: like.type([float(lane) for lane in range(vector.count)]))
if_equal = elementwise(lambda builder, _, a, b, yes, no: builder.select(builder.fcmp_ordered("==", a, b), yes, no))
_if_greater = elementwise(lambda builder, _, a, b, yes, no: builder.select(builder.fcmp_unordered(">", a, b), yes, no))
# These two give their second operand where either is NaN.
minimum = elementwise(lambda builder, _, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = elementwise(lambda builder, _, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@inlined
def if_greater(a: Any, b: Any, yes: Any, no: Any) -> Any:
    """Return `yes` in the lanes where a > b or either is NaN, so that max pooling and ReLU propagate a NaN."""
    return _if_greater(a, b, yes, no)
