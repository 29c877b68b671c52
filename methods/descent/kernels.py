"""The linear algebra of a step. It is compiled, because for small matrices LAPACK's overhead exceeds the work."""

from typing import Any

import numpy as np
from numba import njit

from problems.compiled.cache import kernel

_FAST_MATH: Any = {"reassoc", "contract"}
_helper = njit(error_model="numpy", fastmath=_FAST_MATH)


@_helper
def _dot(a: Any, b: Any, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += a[k] * b[k]
    return total


@_helper
def _cholesky(matrix: Any, damping: float, free: Any, count: int, lower: Any) -> bool:
    """Factorise the free part of matrix + damping I, or return False. The diagonal of `lower` holds reciprocals."""
    for i in range(count):
        for j in range(i):
            lower[i, j] = (matrix[free[i], free[j]] - _dot(lower[i], lower[j], j)) * lower[j, j]
        pivot = matrix[free[i], free[i]] * (1 + 1e-15) + damping - _dot(lower[i], lower[i], i)
        if not pivot > 0:
            return False
        lower[i, i] = 1 / np.sqrt(pivot)
    return True


@_helper
def _solve_lower(lower: Any, vector: Any, count: int) -> None:
    for i in range(count):
        vector[i] = (vector[i] - _dot(lower[i], vector, i)) * lower[i, i]


@_helper
def _solve_upper(lower: Any, vector: Any, count: int) -> None:
    for i in range(count - 1, -1, -1):
        vector[i] *= lower[i, i]
        for k in range(i):
            vector[k] -= lower[i, k] * vector[i]


@kernel("void(f8[:, :, ::1], intp[::1], f8[:, ::1], b1[:, ::1], f8[::1], f8[:, ::1])")
def trust_region_steps(hessians: Any, rows: Any, gradient: Any, is_free: Any, radius: Any, steps: Any) -> None:
    """Solve each trust-region subproblem approximately, by the iteration of Moré and Sorensen (1983)."""
    d = gradient.shape[1]
    lower, step, solved, free = np.empty((d, d)), np.empty(d), np.empty(d), np.empty(d, np.intp)
    for k in range(len(rows)):
        count, gradient_norm, largest = 0, 0.0, 0.0
        for i in range(d):
            steps[k, i] = 0
            if is_free[k, i]:
                free[count] = i
                count, gradient_norm = count + 1, np.hypot(gradient_norm, gradient[k, i])
                largest = max(largest, hessians[rows[k], i, i])
        damping = gradient_norm / 4  # without it, noise would decide the step where the Hessian is singular
        for _ in range(12 if gradient_norm > 0 else 0):
            if not _cholesky(hessians[rows[k]], damping, free, count, lower):
                damping = max(10 * damping, 1e-15 * largest)
                continue
            for i in range(count):
                step[i] = -gradient[k, free[i]]
            _solve_lower(lower, step, count)
            _solve_upper(lower, step, count)
            length = np.sqrt(_dot(step, step, count))
            for i in range(count):
                steps[k, free[i]], solved[i] = step[i] * min(1.0, radius[k] / length), step[i]
            if length <= 1.2 * radius[k]:
                break
            # Newton's method on the secular equation 1 / length = 1 / radius approaches the root from below.
            _solve_lower(lower, solved, count)
            damping += (length / radius[k] - 1) * length**2 / _dot(solved, solved, count)


@kernel("void(f8[:, :, ::1], intp[::1], f8[:, ::1], f8[:, ::1])")
def matrix_vector_products(hessians: Any, rows: Any, vectors: Any, out: Any) -> None:
    for k in range(len(rows)):
        for i in range(out.shape[1]):
            out[k, i] = _dot(hessians[rows[k], i], vectors[k], out.shape[1])


@kernel("void(f8[:, :, ::1], intp[::1], f8[:, ::1], f8[:, ::1])")
def damped_bfgs_update(hessians: Any, rows: Any, steps: Any, changes: Any) -> None:
    """Update each B by BFGS for its step s and gradient change y. Powell's damping keeps B positive definite."""
    d = steps.shape[1]
    added, removed = np.empty(d), np.empty(d)
    for k in range(len(rows)):
        matrix, step = hessians[rows[k]], steps[k]
        for i in range(d):
            removed[i] = _dot(matrix[i], step, d)
        sbs, sy = _dot(step, removed, d), _dot(step, changes[k], d)
        theta = 0.8 * sbs / (sbs - sy) if sy < 0.2 * sbs else 1.0
        up, down = 1 / np.sqrt(theta * sy + (1 - theta) * sbs), 1 / np.sqrt(sbs)
        for i in range(d):
            added[i], removed[i] = (theta * changes[k, i] + (1 - theta) * removed[i]) * up, removed[i] * down
        if np.isfinite(_dot(added, added, d) + _dot(removed, removed, d)):
            for i in range(d):
                for j in range(d):
                    matrix[i, j] += added[i] * added[j] - removed[i] * removed[j]


@kernel("void(f8[:, :, ::1], intp[::1], f8[:, ::1], f8[:, ::1])")
def inverse_bfgs_update(inverses: Any, rows: Any, steps: Any, changes: Any) -> None:
    """Update each H by BFGS for its step s and gradient change y. A pair without positive curvature is skipped."""
    d = steps.shape[1]
    hy = np.empty(d)
    for k in range(len(rows)):
        matrix, s, y = inverses[rows[k]], steps[k], changes[k]
        for i in range(d):
            hy[i] = _dot(matrix[i], y, d)
        rho = 1 / _dot(s, y, d)
        weight = rho * (1 + rho * _dot(y, hy, d))
        if rho > 0 and np.isfinite(weight):
            for i in range(d):
                along_s, along_hy = weight * s[i] - rho * hy[i], -rho * s[i]
                for j in range(d):
                    matrix[i, j] += along_s * s[j] + along_hy * hy[j]
