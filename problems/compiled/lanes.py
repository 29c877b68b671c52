"""Several floats as one numba value, which LLVM maps onto whatever vector registers there are.

numba's own vectoriser cannot keep a tile of sums in registers, nor look values up in a table. Lanes have
+, -, * and /, also with a scalar, which is repeated in the lanes' precision.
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

# Neither kind of helper allocates, so neither needs reference counts, which cost more than the arithmetic.
_HELPER: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inlined, routine = njit(forceinline=True, **_HELPER), njit(**_HELPER)


class Lanes(types.Type):
    """If `fused`, a product and a sum may be rounded as one. Otherwise arithmetic is strictly IEEE's."""

    def __init__(self, dtype: Any, count: int, fused: bool) -> None:
        self.dtype, self.count, self.flags = dtype, count, ("contract",) * fused
        super().__init__(f"Lanes({dtype}, {count}, {fused})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.count))


def shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT, len(order)), list(order)))


def address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, count: int) -> Any:
    """Of `count` elements of a contiguous array, checked under NUMBA_BOUNDSCHECK."""
    array = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        for position in (offset, builder.add(offset, offset.type(count - 1))):
            cgutils.do_boundscheck(context, builder, position, array.nitems)
    vector = ir.VectorType(context.get_value_type(kind.dtype), count)
    return builder.bitcast(builder.gep(array.data, [offset]), vector.as_pointer())


def _widened(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if kind == lanes:
        return value
    empty = context.get_value_type(lanes)(ir.Undefined)
    one = builder.insert_element(empty, context.cast(builder, value, kind, lanes.dtype), INT(0))
    return shuffle(builder, one, one, [0] * lanes.count)


def loader(count: int, *, fused: bool, repeated: bool = False) -> Any:
    """`load(array, offset)`, which gives array.flat[offset : offset + count], or its first value `repeated`."""

    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            loaded = builder.load(
                address(context, builder, array, values[0], values[1], 1 if repeated else count), align=4
            )
            return shuffle(builder, loaded, loaded, [0] * count) if repeated else loaded

        return Lanes(array.dtype, count, fused)(array, types.intp), emit

    return load


def filler(lanes: Lanes) -> Any:
    """`full(value)`, which gives these lanes with the value in each."""

    @intrinsic
    def full(_: Any, value: Any) -> Any:
        return lanes(value), lambda context, builder, _, values: _widened(context, builder, values[0], value, lanes)

    return full


@intrinsic
def store(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], address(context, builder, array, values[0], values[1], lanes.count), align=4)

    return (types.void(array, types.intp, lanes), emit) if lanes.dtype == array.dtype else None


def lanewise(formula: Callable[..., Any]) -> Any:
    """A function of a tuple of lanes and scalars. `formula` gets a builder, the lanes' type and the vectors."""

    @intrinsic
    def apply(_: Any, operands: Any) -> Any:
        lanes = next(kind for kind in operands if isinstance(kind, Lanes))

        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, values[0]), operands, strict=True)
            return formula(builder, lanes, *(_widened(context, builder, *operand, lanes) for operand in given))

        return lanes(operands), emit

    return apply


def _define(symbol: Any, instruction: str) -> None:
    apply = lanewise(lambda builder, lanes, a, b: getattr(builder, instruction)(a, b, flags=lanes.flags))

    @overload(symbol, strict=False, jit_options={"forceinline": True})
    def choose(a: Any, b: Any) -> Any:
        return (lambda a, b: apply((a, b))) if isinstance(a, Lanes) or isinstance(b, Lanes) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
negated = lanewise(lambda builder, _, a: builder.fneg(a))
