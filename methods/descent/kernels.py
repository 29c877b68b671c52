"""The linear algebra of a step, compiled: LAPACK spends longer on a call than a small matrix takes."""

from typing import Any

import numpy as np
from numba import njit

from problems.compiled.cache import kernel

_REORDERED: Any = {"reassoc", "contract"}
_helper = njit(error_model="numpy", fastmath=_REORDERED)


@_helper
def _dot(a: Any, b: Any, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += a[k] * b[k]
    return total


@_helper
def _factor(matrix: Any, damping: float, free: Any, count: int, lower: Any) -> bool:
    """Cholesky's factor of the free rows and columns, with the inverse on its diagonal."""
    for i in range(count):
        for j in range(i):
            lower[i, j] = (matrix[free[i], free[j]] - _dot(lower[i], lower[j], j)) * lower[j, j]
        pivot = matrix[free[i], free[i]] * (1 + 1e-15) + damping - _dot(lower[i], lower[i], i)
        if not pivot > 0:
            return False
        lower[i, i] = 1 / np.sqrt(pivot)
    return True


@_helper
def _forwards(lower: Any, vector: Any, count: int) -> None:
    for i in range(count):
        vector[i] = (vector[i] - _dot(lower[i], vector, i)) * lower[i, i]


@_helper
def _backwards(lower: Any, vector: Any, count: int) -> None:
    for i in range(count - 1, -1, -1):
        vector[i] *= lower[i, i]
        for k in range(i):
            vector[k] -= lower[i, k] * vector[i]


@kernel("void(f8[:, :, ::1], intp[::1], f8[:, ::1], b1[:, ::1], f8[::1], f8[:, ::1])")
def damped_steps(curvature: Any, rows: Any, gradient: Any, is_free: Any, radius: Any, steps: Any) -> None:
    """About each quadratic model's lowest point within its radius (Moré and Sorensen, 1983)."""
    d = gradient.shape[1]
    lower, step, along, free = np.empty((d, d)), np.empty(d), np.empty(d), np.empty(d, np.intp)
    for k in range(len(rows)):
        count, slope, largest = 0, 0.0, 0.0
        for i in range(d):
            steps[k, i] = 0
            if is_free[k, i]:
                free[count] = i
                count, slope = count + 1, np.hypot(slope, gradient[k, i])
                largest = max(largest, curvature[rows[k], i, i])
        damping = slope / 4  # or noise would steer along directions that change nothing
        for _ in range(12 if slope > 0 else 0):
            if not _factor(curvature[rows[k]], damping, free, count, lower):
                damping = max(10 * damping, 1e-15 * largest)
                continue
            for i in range(count):
                step[i] = -gradient[k, free[i]]
            _forwards(lower, step, count)
            _backwards(lower, step, count)
            length = np.sqrt(_dot(step, step, count))
            for i in range(count):
                steps[k, free[i]], along[i] = step[i] * min(1.0, radius[k] / length), step[i]
            if length <= 1.2 * radius[k]:
                break
            _forwards(lower, along, count)  # Newton's method on 1 / length, which comes at the radius from outside
            damping += (length / radius[k] - 1) * length**2 / _dot(along, along, count)


@kernel("void(f8[:, :, ::1], intp[::1], f8[:, ::1], f8[:, ::1])")
def products(curvature: Any, rows: Any, vectors: Any, out: Any) -> None:
    for k in range(len(rows)):
        for i in range(out.shape[1]):
            out[k, i] = _dot(curvature[rows[k], i], vectors[k], out.shape[1])


@kernel("void(f8[:, :, ::1], intp[::1], f8[:, ::1], f8[:, ::1])")
def update(curvature: Any, rows: Any, steps: Any, changes: Any) -> None:
    """The BFGS update, with Powell's damping to keep it positive."""
    d = steps.shape[1]
    gained, lost = np.empty(d), np.empty(d)
    for k in range(len(rows)):
        matrix, step = curvature[rows[k]], steps[k]
        for i in range(d):
            lost[i] = _dot(matrix[i], step, d)
        modelled, seen = _dot(step, lost, d), _dot(step, changes[k], d)
        trust = 0.8 * modelled / (modelled - seen) if seen < 0.2 * modelled else 1.0
        up, down = 1 / np.sqrt(trust * seen + (1 - trust) * modelled), 1 / np.sqrt(modelled)
        for i in range(d):
            gained[i], lost[i] = (trust * changes[k, i] + (1 - trust) * lost[i]) * up, lost[i] * down
        if np.isfinite(_dot(gained, gained, d) + _dot(lost, lost, d)):
            for i in range(d):
                for j in range(d):
                    matrix[i, j] += gained[i] * gained[j] - lost[i] * lost[j]
