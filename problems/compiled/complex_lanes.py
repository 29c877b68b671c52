"""Four complex numbers, one per example, as a pair of lanes.

Every lane goes through the same instructions and none reads another, so an example's bits do not depend on
its neighbours. In memory a value is the four real parts, then the four imaginary parts.
"""

import operator
from typing import Any, NamedTuple

from numba import types
from numba.extending import overload

from problems.compiled import lanes
from problems.compiled.lanes import inlined, loader, negated

LANES = 4
WIDTH = 2 * LANES
"""The floats that one value takes in an array."""

_load, _store = loader(LANES, fused=True), lanes.store


class Complex(NamedTuple):
    real: Any
    imag: Any


@inlined
def load(array: Any, index: int) -> Complex:
    """Value number `index` of a contiguous float64 array."""
    return Complex(_load(array, index * WIDTH), _load(array, index * WIDTH + LANES))


@inlined
def store(array: Any, index: int, z: Complex) -> None:
    _store(array, index * WIDTH, z.real)
    _store(array, index * WIDTH + LANES, z.imag)


@inlined
def conjugate(z: Complex) -> Complex:
    return Complex(z.real, negated((z.imag,)))


@inlined
def times_i(z: Complex) -> Complex:
    return Complex(negated((z.imag,)), z.real)


@inlined
def each(z: Complex, factors: Any) -> Complex:
    """The real parts' product and the imaginary parts' product."""
    return Complex(z.real * factors.real, z.imag * factors.imag)


def _define(symbol: Any, by_kind: dict[type, Any]) -> None:
    @overload(symbol, strict=False, jit_options={"forceinline": True})
    def choose(z: Any, w: Any) -> Any:
        return by_kind.get(type(w)) if getattr(z, "instance_class", None) is Complex else None


_define(operator.add, {types.NamedUniTuple: lambda z, w: Complex(z.real + w.real, z.imag + w.imag)})
_define(operator.sub, {types.NamedUniTuple: lambda z, w: Complex(z.real - w.real, z.imag - w.imag)})
_define(
    operator.mul,
    {
        types.NamedUniTuple: lambda z, w: Complex(z.real * w.real - z.imag * w.imag, z.real * w.imag + z.imag * w.real),
        types.Float: lambda z, w: Complex(z.real * w, z.imag * w),
        types.Complex: lambda z, w: z * w.real + times_i(z) * w.imag,
    },
)
