"""A SIMD vector of four complex numbers, as a pair of real vectors.

Every lane goes through the same instructions and none reads another, so a lane's result does not depend on its
neighbours. In memory, a value is the four real parts followed by the four imaginary parts.
"""

import operator
from typing import Any, NamedTuple

from numba import types
from numba.extending import overload

from problems.compiled import simd
from problems.compiled.simd import inlined, make_load, negated

LANES = 4
WIDTH = 2 * LANES
"""One value takes this many floats in an array."""

_load, _store = make_load(LANES, fused=True), simd.store


class Complex(NamedTuple):
    real: Any
    imag: Any


@inlined
def load(array: Any, index: int) -> Complex:
    """Read the value with this index from a contiguous float64 array."""
    return Complex(_load(array, index * WIDTH), _load(array, index * WIDTH + LANES))


@inlined
def store(array: Any, index: int, z: Complex) -> None:
    _store(array, index * WIDTH, z.real)
    _store(array, index * WIDTH + LANES, z.imag)


@inlined
def conjugate(z: Complex) -> Complex:
    return Complex(z.real, negated(z.imag))


@inlined
def times_i(z: Complex) -> Complex:
    return Complex(negated(z.imag), z.real)


@inlined
def times_parts(z: Complex, factors: Any) -> Complex:
    """Multiply the real parts and the imaginary parts separately."""
    return Complex(z.real * factors.real, z.imag * factors.imag)


def _define_operator(symbol: Any, by_kind: dict[type, Any]) -> None:
    @overload(symbol, strict=False, jit_options={"forceinline": True})
    def choose(z: Any, w: Any) -> Any:
        return by_kind.get(type(w)) if getattr(z, "instance_class", None) is Complex else None


_define_operator(operator.add, {types.NamedUniTuple: lambda z, w: Complex(z.real + w.real, z.imag + w.imag)})
_define_operator(operator.sub, {types.NamedUniTuple: lambda z, w: Complex(z.real - w.real, z.imag - w.imag)})
_define_operator(
    operator.mul,
    {
        types.NamedUniTuple: lambda z, w: Complex(z.real * w.real - z.imag * w.imag, z.real * w.imag + z.imag * w.real),
        types.Float: lambda z, w: Complex(z.real * w, z.imag * w),
        types.Complex: lambda z, w: z * w.real + times_i(z) * w.imag,
    },
)
