"""The compiled ks time loop and its adjoint, for four examples at a time. `scheme` defines what they compute.

The 128 samples of a state are packed into 64 complex values, with the even samples as real parts and the odd ones as
imaginary parts. Their FFT is an 8 x 8 Cooley-Tukey decomposition. A Runge-Kutta stage is four passes over 4 KB,
which stay in cache:

1. the inverse FFT of the columns;
2. the inverse FFT of the rows, the product at each point, and the FFT of the rows;
3. the FFT of the columns;
4. the update of each mode.

Spectra are divided by 128, so that `_pack` and the inverse FFT give samples. The FFT and `_unpack` then give GAIN
times a spectrum, for which `_coefficients` compensates.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from torch import Tensor

from problems.compiled.adjoint import aligned_empty, needs_gradient, with_adjoint
from problems.compiled.cache import kernel
from problems.compiled.simd import INT, inlined, intrinsic, subroutine, vector_pointer
from problems.compiled.simd_complex import LANES, WIDTH, conjugate, load, store, times_i, times_parts
from problems.ks.scheme import POINTS, Scheme

HALF = 64
GAIN = 4.0 * HALF
_TWIDDLES = np.exp(-2j * np.pi * np.outer(np.arange(8), np.arange(8)).ravel() / HALF)
_UNPACKING = -1j * np.exp(-1j * np.pi * np.arange(HALF // 2 + 1) / HALF)
_ROOT_HALF = np.sqrt(0.5)


@intrinsic
def _prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask the processor to bring a value into its cache."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        place = builder.bitcast(vector_pointer(context, builder, array, values[0], values[1], WIDTH), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, INT, INT, INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [place, INT(0), INT(3), INT(1)])  # for reading, high locality, data cache

    return types.void(array, types.intp), emit


@inlined
def _fft8(z: Any) -> Any:
    """Return the discrete Fourier transform of eight values."""
    a, b, c, d = z[0] + z[4], z[0] - z[4], z[2] + z[6], times_i(z[2] - z[6])
    e, f, g, h = z[1] + z[5], z[1] - z[5], z[3] + z[7], times_i(z[3] - z[7])
    even0, even1, even2, even3 = a + c, b - d, a - c, b + d
    odd0, odd1, odd2, odd3 = e + g, f - h, times_i(e - g), f + h
    odd1, odd3 = (odd1 - times_i(odd1)) * _ROOT_HALF, (odd3 + times_i(odd3)) * _ROOT_HALF
    low = (even0 + odd0, even1 + odd1, even2 - odd2, even3 - odd3)
    return (*low, even0 - odd0, even1 - odd1, even2 + odd2, even3 + odd3)


@inlined
def _ifft8(z: Any) -> Any:
    y = _fft8(z)
    return y[0], y[7], y[6], y[5], y[4], y[3], y[2], y[1]


@inlined
def _load4(array: Any, at: int, step: int) -> Any:
    return load(array, at), load(array, at + step), load(array, at + 2 * step), load(array, at + 3 * step)


@inlined
def _load8(array: Any, at: int, step: int) -> Any:
    return _load4(array, at, step) + _load4(array, at + 4 * step, step)


@inlined
def _store4(array: Any, at: int, step: int, z: Any) -> None:
    store(array, at, z[0])
    store(array, at + step, z[1])
    store(array, at + 2 * step, z[2])
    store(array, at + 3 * step, z[3])


@inlined
def _store8(array: Any, at: int, step: int, z: Any) -> None:
    _store4(array, at, step, z[:4])
    _store4(array, at + 4 * step, step, z[4:])


@inlined
def _twiddle(z: Any, column: int) -> Any:
    w, at = _TWIDDLES, 8 * column
    low = (z[0], z[1] * w[at + 1], z[2] * w[at + 2], z[3] * w[at + 3])
    return (*low, z[4] * w[at + 4], z[5] * w[at + 5], z[6] * w[at + 6], z[7] * w[at + 7])


@inlined
def _times_parts4(z: Any, y: Any) -> Any:
    return times_parts(z[0], y[0]), times_parts(z[1], y[1]), times_parts(z[2], y[2]), times_parts(z[3], y[3])


@inlined
def _times_parts8(z: Any, y: Any) -> Any:
    return _times_parts4(z[:4], y[:4]) + _times_parts4(z[4:], y[4:])


@inlined
def _conjugate8(z: Any) -> Any:
    low = (conjugate(z[0]), conjugate(z[1]), conjugate(z[2]), conjugate(z[3]))
    return (*low, conjugate(z[4]), conjugate(z[5]), conjugate(z[6]), conjugate(z[7]))


@subroutine
def _ifft_columns(work: Any) -> None:
    _store8(work, 0, 8, _ifft8(_load8(work, 0, 8)))
    for column in range(1, 8):
        z = _conjugate8(_ifft8(_load8(work, column, 8)))
        _store8(work, column, 8, _conjugate8(_twiddle(z, column)))


@subroutine
def _fft_columns(work: Any) -> None:
    _store8(work, 0, 8, _fft8(_load8(work, 0, 8)))
    for column in range(1, 8):
        _store8(work, column, 8, _fft8(_twiddle(_load8(work, column, 8), column)))
    store(work, HALF, load(work, 0))


@inlined
def _unpack(work: Any, k: int) -> Any:
    """Return the modes k and HALF - k of the real signal, from the transform of its packed samples."""
    low, high = load(work, k), conjugate(load(work, HALF - k))
    even, odd = low + high, (low - high) * _UNPACKING[k]
    return even + odd, conjugate(even - odd)


@inlined
def _pack(work: Any, k: int, low: Any, high: Any) -> None:
    even, odd = low + conjugate(high), (low - conjugate(high)) * _UNPACKING[k].conjugate()
    store(work, HALF - k, conjugate(even - odd))
    store(work, k, even + odd)


@subroutine
def _read(states: Any, first: int, work: Any, spectrum: Any) -> None:
    """Fill `spectrum` from the states of the examples from `first` on. Lanes past the last example hold zero."""
    for lane in range(LANES):
        for point in range(2 * HALF):
            spectrum[point * LANES + lane] = states[first + lane, point] if first + lane < len(states) else 0
    for row in range(8):
        _store8(work, 8 * row, 1, _fft8(_load8(spectrum, row, 8)))
    _fft_columns(work)
    for k in range(HALF // 2 + 1):
        low, high = _unpack(work, k)
        store(spectrum, k, low * (1 / GAIN))
        store(spectrum, HALF - k, high * (1 / GAIN))


@subroutine
def _repack(spectrum: Any, work: Any) -> None:
    for k in range(HALF // 2 + 1):
        _pack(work, k, load(spectrum, k), load(spectrum, HALF - k))


@subroutine
def _write(states: Any, first: int, work: Any, spectrum: Any) -> None:
    """Invert `_read`. The spectrum is overwritten."""
    _repack(spectrum, work)
    _ifft_columns(work)
    for row in range(8):
        _store8(spectrum, row, 8, _ifft8(_load8(work, 8 * row, 1)))
    for lane in range(min(LANES, len(states) - first)):
        for point in range(2 * HALF):
            states[first + lane, point] = spectrum[point * LANES + lane]


@subroutine
def _read_parameters(x: Any, first: int, parameters: Any) -> None:
    """Store alpha as value 0 and beta as value 1, each in both the real and the imaginary part."""
    for at in range(2 * WIDTH):
        example = first + at % LANES
        parameters[at] = x[example, at // WIDTH] if example < len(x) else 0


@subroutine
def _square(work: Any, tape: Any, at: int) -> None:
    """Turn the packed spectrum of u into that of u^2, and record u on the tape."""
    _ifft_columns(work)
    for row in range(0, HALF, 8):
        u = _ifft8(_load8(work, row, 1))
        _store8(tape, at + row, 1, u)
        _store8(work, row, 1, _fft8(_times_parts8(u, u)))
    _fft_columns(work)


@subroutine
def _predict(work: Any, spectrum: Any, parameters: Any, table: Any, forcing: Any) -> None:
    """Put the predictor a into `work`, and into `spectrum` the part of the next state that does not depend on a."""
    alpha, beta = load(parameters, 0), load(parameters, 1)
    for k in range(HALF // 2 + 1):
        m = HALF - k
        low, high = _unpack(work, k)
        low, high = times_i(times_parts(low, beta)), times_i(times_parts(high, beta))
        a_low = times_parts(alpha, forcing[k]) + load(spectrum, k) * table[0, k] + low * table[1, k]
        a_high = times_parts(alpha, forcing[m]) + load(spectrum, m) * table[0, m] + high * table[1, m]
        store(spectrum, k, a_low - low * table[2, k])
        store(spectrum, m, a_high - high * table[2, m])
        _pack(work, k, a_low, a_high)


@subroutine
def _correct(work: Any, spectrum: Any, parameters: Any, table: Any) -> None:
    beta = load(parameters, 1)
    for k in range(HALF // 2 + 1):
        m = HALF - k
        low, high = _unpack(work, k)
        low = load(spectrum, k) + times_i(times_parts(low, beta)) * table[2, k]
        high = load(spectrum, m) + times_i(times_parts(high, beta)) * table[2, m]
        store(spectrum, k, low)
        store(spectrum, m, high)
        _pack(work, k, low, high)


@kernel("void(f8[:, ::1], f8[:, ::1], f8[:, ::1], c16[::1], intp, f8[::1], f8[:, ::1])")
def _forward(x: Any, initial: Any, table: Any, forcing: Any, steps: int, tape: Any, final: Any) -> None:
    """Fill `final`, and the tape with u at every stage. A tape of one stage is overwritten by each."""
    work, spectrum, parameters = np.empty((HALF + 1) * WIDTH), np.empty((HALF + 1) * WIDTH), np.empty(2 * WIDTH)
    stride = HALF if len(tape) > HALF * WIDTH else 0
    at = 0
    for first in range(0, len(x), LANES):
        _read_parameters(x, first, parameters)
        _read(initial, first, work, spectrum)
        _repack(spectrum, work)
        for _ in range(steps):
            _square(work, tape, at)
            _predict(work, spectrum, parameters, table, forcing)
            _square(work, tape, at + stride)
            _correct(work, spectrum, parameters, table)
            at += 2 * stride
        _write(final, first, work, spectrum)


@subroutine
def _square_adjoint(work: Any, tape: Any, at: int, sums: Any) -> None:
    """Turn the packed spectrum of w into that of u w, and add u^2 w to the gradient of beta."""
    _ifft_columns(work)
    total = load(sums, 1)
    for row in range(0, HALF, 8):
        # The tape is read backwards a stage at a time, which the hardware prefetcher does not predict.
        for offset in range(8):
            _prefetch(tape, (max(at - HALF, 0) + row + offset) * WIDTH)
        u = _load8(tape, at + row, 1)
        product = _times_parts8(_ifft8(_load8(work, row, 1)), u)
        t = _times_parts8(product, u)
        total = total + (t[0] + t[1] + t[2] + t[3] + t[4] + t[5] + t[6] + t[7])
        _store8(work, row, 1, _fft8(product))
    store(sums, 1, total)
    _fft_columns(work)


@subroutine
def _correct_adjoint(work: Any, spectrum: Any, parameters: Any, table: Any) -> None:
    """Complete the gradient of a state with the part in `work`, and pass it to the square of a."""
    twice_beta = load(parameters, 1) * 2.0
    for k in range(HALF // 2 + 1):
        m = HALF - k
        low, high = _unpack(work, k)
        low, high = load(spectrum, k) + times_parts(low, twice_beta), load(spectrum, m) + times_parts(high, twice_beta)
        store(spectrum, k, low)
        store(spectrum, m, high)
        _pack(work, k, times_i(low) * -table[2, k], times_i(high) * -table[2, m])


@subroutine
def _predict_adjoint(work: Any, spectrum: Any, parameters: Any, table: Any, forcing: Any, sums: Any) -> None:
    """Form the gradient of a, and pass it to alpha, to the state before, and to that state's square."""
    twice_beta = load(parameters, 1) * 2.0
    total = load(sums, 0)
    for k in range(HALF // 2 + 1):
        m = HALF - k
        low, high = _unpack(work, k)
        next_low, next_high = load(spectrum, k), load(spectrum, m)
        low, high = next_low + times_parts(low, twice_beta), next_high + times_parts(high, twice_beta)
        # Parseval's sum counts all modes twice but the two at the ends. The middle one is in both places.
        weight = 1.0 if k == 0 or k == m else 2.0
        total = total + (times_parts(low, forcing[k]) + times_parts(high, forcing[m])) * weight
        store(spectrum, k, low * table[0, k])
        store(spectrum, m, high * table[0, m])
        low, high = next_low * table[2, k] - low * table[1, k], next_high * table[2, m] - high * table[1, m]
        _pack(work, k, times_i(low), times_i(high))
    store(sums, 0, total)


@kernel("void(f8[:, ::1], f8[:, ::1], f8[:, ::1], c16[::1], intp, f8[::1], f8[:, ::1], f8[:, ::1])")
def _backward(x: Any, d_final: Any, table: Any, forcing: Any, steps: int, tape: Any, d_x: Any, d_initial: Any) -> None:
    """Fill the gradients of x and of the initial state, from that of the final state and a full tape."""
    work, spectrum, parameters = np.empty((HALF + 1) * WIDTH), np.empty((HALF + 1) * WIDTH), np.empty(2 * WIDTH)
    sums = np.empty(2 * WIDTH)
    # The last block first, because its tape is the likeliest to be still in cache.
    for block in range((len(x) - 1) // LANES, -1, -1):
        first = block * LANES
        _read_parameters(x, first, parameters)
        _read(d_final, first, work, spectrum)
        work[:] = 0
        sums[:] = 0
        _correct_adjoint(work, spectrum, parameters, table)
        for step in range((block + 1) * steps - 1, block * steps - 1, -1):
            _square_adjoint(work, tape, (2 * step + 1) * HALF, sums)
            _predict_adjoint(work, spectrum, parameters, table, forcing, sums)
            _square_adjoint(work, tape, 2 * step * HALF, sums)
            _correct_adjoint(work, spectrum, parameters, table)
        _write(d_initial, first, work, spectrum)
        for lane in range(min(LANES, len(x) - first)):
            d_x[first + lane, 0] = 2 * HALF * (sums[lane] + sums[LANES + lane])
            d_x[first + lane, 1] = GAIN * (sums[WIDTH + lane] + sums[WIDTH + LANES + lane])


@lru_cache(maxsize=16)
def _coefficients(scheme: Scheme) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the kernels' `table`, `forcing` and `steps`. The forcing cancels in N(a) - N(v)."""
    advection = scheme.advection.imag / GAIN
    # Products with a smaller growth can be subnormal, which is slow on many processors and changes nothing.
    growth = np.where(scheme.growth < 1e-100, 0, scheme.growth)
    table = np.stack([growth, scheme.phi1 * advection, scheme.phi2 * advection])
    return table, scheme.phi1 * scheme.forcing / POINTS, scheme.steps


def simulate(scheme: Scheme, x: Tensor, initial: Tensor) -> Tensor:
    """Compute what `scheme.simulate` does, for float64 tensors on the CPU and with first derivatives only."""
    stages = 1
    if needs_gradient(x, initial):
        stages = 2 * scheme.steps * math.ceil(len(x) / LANES)
        initial = initial.clone()  # the adjoint does not read it, so the caller is free to overwrite the original

    def run(x: np.ndarray, initial: np.ndarray) -> tuple[Any, ...]:
        tape, final = aligned_empty(stages * POINTS * LANES), aligned_empty(*initial.shape)
        _forward(x, initial, *_coefficients(scheme), tape, final)

        def pullback(d_final: np.ndarray, tape: np.ndarray) -> tuple[np.ndarray, ...]:
            gradients = aligned_empty(*x.shape), aligned_empty(*d_final.shape)
            _backward(x, d_final, *_coefficients(scheme), tape, *gradients)
            return gradients

        return final, pullback, tape

    return with_adjoint(run, x, initial)
