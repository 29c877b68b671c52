"""Quasi-Newton approximations of the Hessian, one for each descent of a batch.

Both kinds begin as `scale` times the identity. In their methods, `rows` selects the descents, and the other arrays
have one row for each of those. A step moves only the `free` parameters, and is no longer than `radius`.
"""

import numpy as np

from methods.descent import kernels

MEMORY = 30
"""L-BFGS keeps this many pairs of a step and its change in the gradient."""


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ki,ki->k", a, b)


class DenseBFGS:
    """Full matrices with the damped BFGS update. A caller may overwrite `matrices` with better ones."""

    def __init__(self, scale: np.ndarray, d: int) -> None:
        self.matrices = np.eye(d) * scale[:, None, None]

    def step(self, rows: np.ndarray, gradient: np.ndarray, free: np.ndarray, radius: np.ndarray) -> np.ndarray:
        steps = np.empty_like(gradient)
        kernels.trust_region_steps(self.matrices, rows, gradient, free, radius, steps)
        return steps

    def predicted_reduction(self, rows: np.ndarray, gradient: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return the quadratic model's decrease over the latest step, which a bound may have shortened."""
        product = np.empty_like(step)
        kernels.matrix_vector_products(self.matrices, rows, step, product)
        return -dot(step, gradient + product / 2)

    def update(self, rows: np.ndarray, step: np.ndarray, gradient_change: np.ndarray) -> None:
        kernels.damped_bfgs_update(self.matrices, rows, step, gradient_change)


class LimitedMemoryBFGS:
    """L-BFGS (Nocedal, 1980), whose time and memory are linear in d. s, y and rho are as in Nocedal and Wright."""

    def __init__(self, scale: np.ndarray, d: int) -> None:
        self._s, self._y = np.zeros((2, MEMORY, len(scale), d))
        self._rho, self._step_fraction = np.zeros((MEMORY, len(scale))), np.ones(len(scale))
        self._inverse_scale, self._updates = 1 / scale, 0

    def step(self, rows: np.ndarray, gradient: np.ndarray, free: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """Return the step of the two-loop recursion, shortened to the radius."""
        slots = [count % MEMORY for count in range(max(0, self._updates - MEMORY), self._updates)]
        step, alpha = -gradient * free, {}
        for slot in reversed(slots):
            alpha[slot] = self._rho[slot, rows] * dot(self._s[slot, rows], step)
            step -= alpha[slot][:, None] * self._y[slot, rows]
        step *= self._inverse_scale[rows, None]
        for slot in slots:
            beta = self._rho[slot, rows] * dot(self._y[slot, rows], step)
            step += (alpha[slot] - beta)[:, None] * self._s[slot, rows]
        step *= free
        self._step_fraction[rows] = np.minimum(1, radius / np.sqrt(dot(step, step)))
        return step * self._step_fraction[rows, None]

    def predicted_reduction(self, rows: np.ndarray, gradient: np.ndarray, step: np.ndarray) -> np.ndarray:
        return -dot(step, gradient) * (1 - self._step_fraction[rows] / 2)

    def update(self, rows: np.ndarray, step: np.ndarray, gradient_change: np.ndarray) -> None:
        slot, self._updates = self._updates % MEMORY, self._updates + 1
        curvature = dot(step, gradient_change)
        # A pair that fails the curvature condition is skipped, and the inverse scale doubles for a longer next step.
        self._rho[slot], self._inverse_scale = 0, 2 * self._inverse_scale
        positive = curvature > 0
        rows = rows[positive]
        self._s[slot, rows], self._y[slot, rows] = step[positive], gradient_change[positive]
        self._rho[slot, rows] = 1 / curvature[positive]
        self._inverse_scale[rows] = (curvature / dot(gradient_change, gradient_change))[positive]
