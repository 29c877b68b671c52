"""CPU kernels for a training block (convolution, normalisation, ReLU, pooling) and for upsampling.

Arrays are float32 with channels last: fields (n, height, width, channels) and weights (outputs,
rows, 3, inputs). Outputs come in multiples of LANES. Each example is taken through all steps while
it is in the cache. The convolution's bias is left out, since the normalisation removes it again.
"""

from typing import Any

import numpy as np
from numba import njit, types

from problems.compiled.cache import kernel
from problems.compiled.simd import Vector, if_greater, make_full, make_load, store

Array = Any
LANES = 16
TILE = 4
"""The sums of this many pixels, or weights, are kept in registers together."""
EPSILON = 1e-5

_F1, _F2, _F4 = "f4[::1]", "f4[:,::1]", "f4[:,:,:,::1]"
_helper = njit(error_model="numpy")
load, broadcast = make_load(LANES, fused=True), make_load(LANES, fused=True, broadcast=True)
full = make_full(Vector(types.float32, LANES, fused=True))


@_helper
def _padded_buffer(rows: int, height: int, width: int, channels: int) -> Array:
    """Return zeros for one example with its padding, and a margin for the last tile to read."""
    return np.zeros(((height + rows - 1) * (width + 2) + TILE) * channels + TILE, np.float32)


@_helper
def _fill_buffer(padded: Array, field: Array, rows: int) -> None:
    height, width, channels = field.shape
    lines = field.reshape(height, width * channels)
    for y in range(height):
        first = ((y + rows // 2) * (width + 2) + 1) * channels
        inside, line = padded[first : first + width * channels], lines[y]
        for k in range(len(line)):
            inside[k] = line[k]


@_helper
def _convolve(padded: Array, taps: Array, out: Array) -> None:
    """Convolve one padded example with taps (rows, 3, inputs, outputs) into out (height, width, outputs)."""
    height, width, outputs = out.shape
    rows, _, inputs, _ = taps.shape
    for lane in range(0, outputs, LANES):
        for y in range(height):
            for x in range(0, width, TILE):
                a = b = c = d = full(0)
                for row in range(rows):
                    first, tap = ((y + row) * (width + 2) + x) * inputs, row * 3 * inputs * outputs + lane
                    for k in range(3 * inputs):
                        weight = load(taps, tap + k * outputs)
                        a = a + broadcast(padded, first + k) * weight
                        b = b + broadcast(padded, first + k + inputs) * weight
                        c = c + broadcast(padded, first + k + 2 * inputs) * weight
                        d = d + broadcast(padded, first + k + 3 * inputs) * weight
                at = (y * width + x) * outputs + lane
                store(out, at, a)
                if x + 1 < width:
                    store(out, at + outputs, b)
                if x + 2 < width:
                    store(out, at + 2 * outputs, c)
                if x + 3 < width:
                    store(out, at + 3 * outputs, d)


@_helper
def _add_weight_gradient(padded: Array, inputs: int, upstream: Array, sums: Array) -> None:
    """Add one example's gradient of the taps to sums (rows, 3 inputs + TILE, outputs)."""
    height, width, outputs = upstream.shape
    for y in range(height):
        for lane in range(0, outputs, LANES):
            for row in range(len(sums)):
                for k in range(0, 3 * inputs, TILE):
                    first, pixel = (y + row) * (width + 2) * inputs + k, y * width * outputs + lane
                    a = b = c = d = full(0)
                    for x in range(width):
                        gradient = load(upstream, pixel + x * outputs)
                        a = a + broadcast(padded, first + x * inputs) * gradient
                        b = b + broadcast(padded, first + x * inputs + 1) * gradient
                        c = c + broadcast(padded, first + x * inputs + 2) * gradient
                        d = d + broadcast(padded, first + x * inputs + 3) * gradient
                    at = (row * sums.shape[1] + k) * outputs + lane
                    store(sums, at, load(sums, at) + a)
                    store(sums, at + outputs, load(sums, at + outputs) + b)
                    store(sums, at + 2 * outputs, load(sums, at + 2 * outputs) + c)
                    store(sums, at + 3 * outputs, load(sums, at + 3 * outputs) + d)


@_helper
def _moments(z: Array, mean: Array, squared_deviations: Array) -> None:
    """Fill in each channel's mean over one example, and its sum of squared deviations from that."""
    pixels, channels = z.shape[0] * z.shape[1], z.shape[2]
    for lane in range(0, channels, LANES):
        # Measured from a pixel, so that a large mean does not cancel the variance.
        pivot = load(z, pixels // 2 * channels + lane)
        total = squares = full(0)
        for pixel in range(pixels):
            deviation = load(z, pixel * channels + lane) - pivot
            total, squares = total + deviation, squares + deviation * deviation
        shift = total * full(1 / pixels)
        store(mean, lane, pivot + shift)
        store(squared_deviations, lane, squares - total * shift)


@kernel(f"void({_F4}, {_F4}, {_F1}, {_F1}, {_F4}, {_F2}, {_F4})")
def block_forward(x: Array, weight: Array, gamma: Array, beta: Array, z: Array, stats: Array, out: Array) -> None:
    """Fill z (the convolution), stats (its mean and inverse deviation) and out, whose shape sets the pooling."""
    n, height, width, outputs = z.shape
    padded = _padded_buffer(weight.shape[1], height, width, x.shape[3])
    taps = np.ascontiguousarray(weight.transpose(1, 2, 3, 0))
    means, squares = np.empty((n, outputs), np.float32), np.empty((n, outputs), np.float32)
    for i in range(n):
        _fill_buffer(padded, x[i], len(taps))
        _convolve(padded, taps, z[i])
        _moments(z[i], means[i], squares[i])
    for channel in range(outputs):
        mean = variance = 0.0
        for i in range(n):
            mean += means[i, channel] / n
        for i in range(n):
            variance += (squares[i, channel] / (height * width) + (means[i, channel] - mean) ** 2) / n
        stats[0, channel], stats[1, channel] = mean, 1 / np.sqrt(abs(variance) + EPSILON)

    _, lines, columns, _ = out.shape
    pool_height, pool_width = (2 if lines < height else 1), (2 if columns < width else 1)
    down, right = (pool_height - 1) * width * outputs, (pool_width - 1) * outputs
    for i in range(n):
        for lane in range(0, outputs, LANES):
            centre, shift, zero = load(stats, lane), load(beta, lane), full(0)
            scale = load(stats, outputs + lane) * load(gamma, lane)
            for y in range(lines):
                source = (i * height + y * pool_height) * width * outputs + lane
                result = (i * lines + y) * columns * outputs + lane
                for column in range(columns):
                    at = source + column * pool_width * outputs
                    top = (load(z, at) - centre) * scale + shift
                    if right:
                        value = (load(z, at + right) - centre) * scale + shift
                        top = if_greater(value, top, value, top)
                    if down:
                        value = (load(z, at + down) - centre) * scale + shift
                        top = if_greater(value, top, value, top)
                        value = (load(z, at + down + right) - centre) * scale + shift
                        top = if_greater(value, top, value, top)
                    store(out, result + column * outputs, if_greater(top, zero, top, zero))


@_helper
def _pool_adjoint(z: Array, gamma: Array, out: Array, upstream: Array, d_normed: Array) -> None:
    """Fill in one example's gradient before pooling and ReLU. It goes to the first largest pixel of a window."""
    height, width, outputs = z.shape
    lines, columns, _ = out.shape
    pool_height, pool_width = (2 if lines < height else 1), (2 if columns < width else 1)
    down, right, zero = (pool_height - 1) * width * outputs, (pool_width - 1) * outputs, full(0)
    for lane in range(0, outputs, LANES):
        sign = if_greater(load(gamma, lane), zero, full(1), if_greater(zero, load(gamma, lane), full(-1), zero))
        for y in range(lines):
            for column in range(columns):
                result = (y * columns + column) * outputs + lane
                gradient = if_greater(load(out, result), zero, load(upstream, result), zero)
                at = (y * pool_height * width + column * pool_width) * outputs + lane
                a, b = load(z, at) * sign, load(z, at + right) * sign
                if down:
                    c, d = load(z, at + down) * sign, load(z, at + down + right) * sign
                    upper, lower = if_greater(b, a, b, a), if_greater(d, c, d, c)
                    below, gradient = if_greater(lower, upper, gradient, zero), if_greater(lower, upper, zero, gradient)
                    store(d_normed, at + down + right, if_greater(d, c, below, zero))
                    store(d_normed, at + down, if_greater(d, c, zero, below))
                if right:
                    store(d_normed, at + right, if_greater(b, a, gradient, zero))
                    gradient = if_greater(b, a, zero, gradient)
                store(d_normed, at, gradient)


@kernel(f"void({_F4}, {_F4}, {_F1}, {_F4}, {_F2}, {_F4}, {_F4}, {_F4}, {_F4}, {_F2})")
def block_backward(
    x: Array,
    weight: Array,
    gamma: Array,
    z: Array,
    stats: Array,
    out: Array,
    upstream: Array,
    d_x: Array,
    d_weight: Array,
    d_norm: Array,
) -> None:
    """Fill d_weight, d_norm (for gamma, then beta) and, unless it is empty, d_x."""
    n, height, width, outputs = z.shape
    _, rows, _, inputs = weight.shape
    pixels = height * width
    d_normed, d_z = np.zeros(z.shape[1:], np.float32), np.empty(z.shape[1:], np.float32)
    d_norm[:] = 0
    for i in range(n):
        own = z[i]
        _pool_adjoint(own, gamma, out[i], upstream[i], d_normed)
        for lane in range(0, outputs, LANES):
            centre = load(stats, lane)
            total = moment = full(0)
            for at in range(lane, pixels * outputs, outputs):
                gradient = load(d_normed, at)
                total, moment = total + gradient, moment + gradient * (load(own, at) - centre)
            store(d_norm, lane, load(d_norm, lane) + moment * load(stats, outputs + lane))
            store(d_norm, outputs + lane, load(d_norm, outputs + lane) + total)

    padded, d_padded = _padded_buffer(rows, height, width, inputs), _padded_buffer(rows, height, width, outputs)
    mirrored = np.ascontiguousarray(weight[:, ::-1, ::-1].transpose(1, 2, 0, 3))
    sums = np.zeros((rows, 3 * inputs + TILE, outputs), np.float32)
    share = full(1 / (n * pixels))
    for i in range(n):
        own = z[i]
        _pool_adjoint(own, gamma, out[i], upstream[i], d_normed)
        for lane in range(0, outputs, LANES):
            centre, inverse = load(stats, lane), load(stats, outputs + lane)
            scale, d_variance = load(gamma, lane) * inverse, load(d_norm, lane) * inverse * share
            d_mean = load(d_norm, outputs + lane) * share
            for at in range(lane, pixels * outputs, outputs):
                store(d_z, at, (load(d_normed, at) - d_mean - (load(own, at) - centre) * d_variance) * scale)
        _fill_buffer(padded, x[i], rows)
        _add_weight_gradient(padded, inputs, d_z, sums)
        if len(d_x):
            _fill_buffer(d_padded, d_z, rows)
            _convolve(d_padded, mirrored, d_x[i])
    for output in range(outputs):
        for row in range(rows):
            for column in range(3):
                for channel in range(inputs):
                    d_weight[output, row, column, channel] = sums[row, column * inputs + channel, output]


@_helper
def _stencil(coarse: int, fine: int) -> tuple[Array, Array, Array]:
    """Return, for each fine cell's centre, the coarse cells on either side and the weight of the second."""
    first, second, weight = np.empty(fine, np.intp), np.empty(fine, np.intp), np.empty(fine, np.float32)
    for cell in range(fine):
        position = max((cell + 0.5) * coarse / fine - 0.5, 0.0)
        first[cell] = min(int(position), coarse - 1)
        second[cell], weight[cell] = min(first[cell] + 1, coarse - 1), position - first[cell]
    return first, second, weight


@kernel(f"void({_F4}, {_F4}, {_F4}, boolean)")
def join(coarse: Array, fine: Array, joined: Array, adjoint: bool) -> None:
    """Fill `joined` with the upsampled `coarse` and then `fine`. The adjoint fills `fine` and adds to `coarse`."""
    n, height, width, channels = fine.shape
    _, lines, columns, _ = coarse.shape
    (top, bottom, down), (left, right, across) = (
        _stencil(lines, height),
        _stencil(columns, width),
    )
    for i in range(n):
        for y in range(height):
            upper, lower = (i * lines + top[y]) * columns, (i * lines + bottom[y]) * columns
            for x in range(width):
                pixel = ((i * height + y) * width + x) * channels
                p, q = full(across[x]), full(down[y])
                for lane in range(0, channels, LANES):
                    a, b = (upper + left[x]) * channels + lane, (upper + right[x]) * channels + lane
                    c, d = (lower + left[x]) * channels + lane, (lower + right[x]) * channels + lane
                    at = 2 * pixel + lane
                    if adjoint:
                        store(fine, pixel + lane, load(joined, at + channels))
                        near = load(joined, at)
                        if upper != lower:
                            far = near * q
                            near = near - far
                            store(coarse, c, load(coarse, c) + (far - far * p))
                            store(coarse, d, load(coarse, d) + far * p)
                        store(coarse, a, load(coarse, a) + (near - near * p))
                        store(coarse, b, load(coarse, b) + near * p)
                    else:
                        store(joined, at + channels, load(fine, pixel + lane))
                        near = load(coarse, a) + (load(coarse, b) - load(coarse, a)) * p
                        far = load(coarse, c) + (load(coarse, d) - load(coarse, c)) * p
                        store(joined, at, near + (far - near) * q)
