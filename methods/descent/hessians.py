"""Quasi-Newton approximations of the Hessian, one for each descent of a batch.

`reset` makes some of them `scale` times the identity, or a given diagonal if the kind can use one. In all methods,
`rows` selects the descents, and the other arrays have one row for each of those. A step moves only the `free`
parameters, and is no longer than `radius`.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from methods.descent import kernels

MAX_DENSE_PARAMETERS = 64
"""With more parameters than this, factorising a matrix at each step is too slow, and so is Gauss-Newton."""
MAX_INVERSE_PARAMETERS = 512
"""With more parameters than this, a full matrix takes too much memory."""
MEMORY = 30
"""L-BFGS keeps this many pairs of a step and its change in the gradient."""


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ki,ki->k", a, b)


class DenseBFGS:
    """Full matrices with the damped BFGS update. A caller may overwrite `matrices` with better ones."""

    def __init__(self, count: int, d: int) -> None:
        self.matrices = np.empty((count, d, d))

    def reset(self, rows: np.ndarray, scale: np.ndarray, diagonal: Any = np.nan) -> None:
        diagonal = np.where(np.isnan(diagonal), scale[:, None], diagonal)
        self.matrices[rows] = np.eye(self.matrices.shape[1]) * diagonal[:, None]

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


class _InverseForm(ABC):
    """An approximation of the inverse Hessian, which gives the quasi-Newton step. That is shortened to the radius."""

    def __init__(self, count: int) -> None:
        self._step_fraction = np.ones(count)

    @abstractmethod
    def _times(self, rows: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Multiply each vector by its descent's inverse Hessian."""

    def step(self, rows: np.ndarray, gradient: np.ndarray, free: np.ndarray, radius: np.ndarray) -> np.ndarray:
        step = self._times(rows, -gradient * free) * free
        self._step_fraction[rows] = np.minimum(1, radius / np.sqrt(dot(step, step)))
        return step * self._step_fraction[rows, None]

    def predicted_reduction(self, rows: np.ndarray, gradient: np.ndarray, step: np.ndarray) -> np.ndarray:
        return -dot(step, gradient) * (1 - self._step_fraction[rows] / 2)


class InverseBFGS(_InverseForm):
    """Full inverse matrices, whose step takes time in d squared. They forget nothing, as bad conditioning needs."""

    def __init__(self, count: int, d: int) -> None:
        super().__init__(count)
        self._matrices = np.empty((count, d, d))

    def reset(self, rows: np.ndarray, scale: np.ndarray, diagonal: Any = np.nan) -> None:
        self._matrices[rows] = np.eye(self._matrices.shape[1]) / scale[:, None, None]

    def _times(self, rows: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        products = np.empty_like(vectors)
        kernels.matrix_vector_products(self._matrices, rows, vectors, products)
        return products

    def update(self, rows: np.ndarray, step: np.ndarray, gradient_change: np.ndarray) -> None:
        kernels.inverse_bfgs_update(self._matrices, rows, step, gradient_change)


class LimitedMemoryBFGS(_InverseForm):
    """L-BFGS (Nocedal, 1980), whose time and memory are linear in d. s, y and rho are as in Nocedal and Wright."""

    def __init__(self, count: int, d: int) -> None:
        super().__init__(count)
        self._s, self._y = np.zeros((2, MEMORY, count, d))
        self._rho, self._inverse_scale, self._updates = np.zeros((MEMORY, count)), np.ones(count), 0

    def reset(self, rows: np.ndarray, scale: np.ndarray, diagonal: Any = np.nan) -> None:
        self._rho[:, rows], self._inverse_scale[rows] = 0, 1 / scale

    def _times(self, rows: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Apply the two-loop recursion."""
        slots, alpha = [count % MEMORY for count in range(max(0, self._updates - MEMORY), self._updates)], {}
        for slot in reversed(slots):
            alpha[slot] = self._rho[slot, rows] * dot(self._s[slot, rows], vectors)
            vectors -= alpha[slot][:, None] * self._y[slot, rows]
        vectors *= self._inverse_scale[rows, None]
        for slot in slots:
            beta = self._rho[slot, rows] * dot(self._y[slot, rows], vectors)
            vectors += (alpha[slot] - beta)[:, None] * self._s[slot, rows]
        return vectors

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


def hessians_for(count: int, d: int) -> DenseBFGS | InverseBFGS | LimitedMemoryBFGS:
    if d <= MAX_DENSE_PARAMETERS:
        return DenseBFGS(count, d)
    return InverseBFGS(count, d) if d <= MAX_INVERSE_PARAMETERS else LimitedMemoryBFGS(count, d)


def entries_per_descent(d: int) -> int:
    return d * (d if d <= MAX_INVERSE_PARAMETERS else 2 * MEMORY)
