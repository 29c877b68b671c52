"""The compiled recursion of `reflection` and its adjoint, for four frequencies at a time.

With r = p / q, a layer is the linear map (p, q) <- (e p + c q, q + c e p), so only one division is needed. The
frequencies are evenly spaced, so the twiddle factor e = exp(-i w delay) advances by a constant rotation.
"""

from typing import Any

import numpy as np
from numba import types
from torch import Tensor

from problems.compiled.adjoint import with_adjoint
from problems.compiled.cache import kernel
from problems.compiled.simd import Vector, inlined, make_full, subroutine
from problems.compiled.simd_complex import LANES, WIDTH, Complex, conjugate, load, store

_full = make_full(Vector(types.float64, LANES, fused=True))
_INPUTS = "f8[:, ::1], f8[:, ::1], c16, f8, c16[:, :, ::1], boolean, f8[:, ::1]"


@inlined
def _power(z: complex, exponent: int) -> complex:
    """Exponentiate by squaring, which is far quicker than a sine and a cosine."""
    result = 1 + 0j
    while exponent:
        result, z, exponent = result * z if exponent & 1 else result, z * z, exponent >> 1
    return result


@subroutine
def _first_twiddles(phases: Any, twiddles: Any, rotations: Any) -> None:
    """Fill in each layer's e at the first four frequencies, and its rotation to the next four."""
    for layer in range(len(phases)):
        e, z = phases[layer, 0], phases[layer, 1]
        for lane in range(LANES):
            twiddles[layer * WIDTH + lane], twiddles[layer * WIDTH + LANES + lane] = e.real, e.imag
            e *= z
        rotations[layer] = (z * z) * (z * z)


@inlined
def _recurse(contrast: Any, twiddles: Any, rotations: Any, tape: Any, recording: bool) -> tuple[Complex, Complex]:
    """Return p and 1 / q at the top of the stack. If `recording`, the tape gets each layer's e, e p and q."""
    p, q = Complex(_full(0), _full(0)), Complex(_full(1), _full(0))
    for layer in range(len(contrast) - 1, -1, -1):
        e, c = load(twiddles, layer), contrast[layer]
        store(twiddles, layer, e * rotations[layer])
        p = p * e
        if recording:
            store(tape, 3 * layer, e)
            store(tape, 3 * layer + 1, p)
            store(tape, 3 * layer + 2, q)
        p, q = p + q * c, q + p * c
    scale = 1 / (q.real * q.real + q.imag * q.imag)
    return p, conjugate(Complex(q.real * scale, q.imag * scale))


@kernel(f"void({_INPUTS})")
def _forward(delay: Any, contrast: Any, first: complex, step: float, phases: Any, power: bool, out: Any) -> None:
    """Fill `out` with |r|^2 if `power`, and otherwise with the real and the imaginary part of each r in turn."""
    count = out.shape[1] if power else out.shape[1] // 2
    layers = delay.shape[1]
    twiddles, rotations, fraction = np.empty(layers * WIDTH), np.empty(layers, np.complex128), np.empty(WIDTH)
    multiple = round(first.real / step)
    is_multiple = 0 < multiple < 256 and abs(multiple * step - first.real) <= 1e-15 * first.real
    for i in range(len(delay)):
        for layer in range(layers):
            time = delay[i, layer]
            size = np.exp(first.imag * time) if first.imag else 1.0
            rotation = complex(np.cos(step * time), -np.sin(step * time))
            start = _power(rotation, multiple) if is_multiple else np.exp(-1j * first.real * time)
            phases[i, layer, 0], phases[i, layer, 1] = size * start, rotation
        _first_twiddles(phases[i], twiddles, rotations)
        for k in range(0, count, LANES):
            p, inverse = _recurse(contrast[i], twiddles, rotations, fraction, False)
            store(fraction, 0, p * inverse)
            for lane in range(min(LANES, count - k)):
                real, imaginary = fraction[lane], fraction[LANES + lane]
                if power:
                    out[i, k + lane] = real * real + imaginary * imaginary
                else:
                    out[i, 2 * (k + lane)], out[i, 2 * (k + lane) + 1] = real, imaginary


@kernel(f"void({_INPUTS}, f8[:, ::1], f8[:, ::1])")
def _backward(
    delay: Any,
    contrast: Any,
    first: complex,
    step: float,
    phases: Any,
    power: bool,
    d_out: Any,
    d_delay: Any,
    d_contrast: Any,
) -> None:
    """Fill `d_delay` and `d_contrast`. The adjoints a and b give the loss's change as Re(a dp + b dq)."""
    layers, count = delay.shape[1], d_out.shape[1] if power else d_out.shape[1] // 2
    twiddles, rotations = np.empty(layers * WIDTH), np.empty(layers, np.complex128)
    tape, sums, gradient = np.empty(3 * layers * WIDTH), np.empty(layers * WIDTH), np.empty(2 * WIDTH)
    for i in range(len(delay)):
        _first_twiddles(phases[i], twiddles, rotations)
        own = contrast[i]
        sums[:] = 0
        for k in range(0, count, LANES):
            for lane in range(LANES):
                gradient[lane] = gradient[LANES + lane] = 0
                if k + lane < count and power:
                    gradient[lane] = 2 * d_out[i, k + lane]
                elif k + lane < count:
                    gradient[lane], gradient[LANES + lane] = d_out[i, 2 * (k + lane)], -d_out[i, 2 * (k + lane) + 1]
                gradient[WIDTH + lane], gradient[WIDTH + LANES + lane] = first.real + (k + lane) * step, first.imag
            p, inverse = _recurse(own, twiddles, rotations, tape, True)
            a, w = load(gradient, 0) * inverse, load(gradient, 1)
            if power:
                a = a * conjugate(p * inverse)
            b = a * p * inverse * -1.0
            for layer in range(layers):
                p, q, c = load(tape, 3 * layer + 1), load(tape, 3 * layer + 2), own[layer]
                d_c = (a * q + b * p).real
                a, b = a + b * c, b + a * c
                store(sums, layer, load(sums, layer) + Complex((a * p * w).imag, d_c))
                a = a * load(tape, 3 * layer)
        for layer in range(layers):
            at = layer * WIDTH
            d_delay[i, layer] = sums[at] + sums[at + 1] + sums[at + 2] + sums[at + 3]
            d_contrast[i, layer] = sums[at + 4] + sums[at + 5] + sums[at + 6] + sums[at + 7]


def reflection(delay: Tensor, contrast: Tensor, first: complex, step: float, count: int, power: bool) -> Tensor:
    def run(delay: np.ndarray, contrast: np.ndarray) -> tuple[Any, ...]:
        inputs = delay, contrast, first, step, np.empty((*delay.shape, 2), complex), power
        out = np.empty((len(delay), count), float if power else complex)
        _forward(*inputs, out.view(float))

        def pullback(d_out: np.ndarray) -> tuple[np.ndarray, ...]:
            gradients = np.empty_like(delay), np.empty_like(contrast)
            _backward(*inputs, d_out.view(float), *gradients)
            return gradients

        return out, pullback

    return with_adjoint(run, delay, contrast)
