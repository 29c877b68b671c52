"""What a descent knows of the loss's second derivatives: a matrix, or with many parameters its last few steps."""

import numpy as np

from methods.descent import kernels

MOST_FOR_A_MATRIX = 64
MEMORY = 30


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ki,ki->k", a, b)


class Dense:
    def __init__(self, stiffness: np.ndarray, d: int) -> None:
        self.matrices = np.eye(d) * stiffness[:, None, None]

    def step(self, rows: np.ndarray, gradient: np.ndarray, free: np.ndarray, radius: np.ndarray) -> np.ndarray:
        steps = np.empty_like(gradient)
        kernels.damped_steps(self.matrices, rows, gradient, free, radius, steps)
        return steps

    def promise(self, rows: np.ndarray, gradient: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The fall in loss that the model expects of the last step, which a bound may have shortened."""
        bent = np.empty_like(step)
        kernels.products(self.matrices, rows, step, bent)
        return -dot(step, gradient + bent / 2)

    def update(self, rows: np.ndarray, step: np.ndarray, change: np.ndarray) -> None:
        kernels.update(self.matrices, rows, step, change)


class Limited:
    """Limited-memory BFGS (Nocedal, 1980), whose time and memory are linear in d."""

    def __init__(self, stiffness: np.ndarray, d: int) -> None:
        self._steps, self._changes = np.zeros((2, MEMORY, len(stiffness), d))
        self._weights, self._reach = np.zeros((MEMORY, len(stiffness))), np.ones(len(stiffness))
        self._compliance, self._count = 1 / stiffness, 0

    def step(self, rows: np.ndarray, gradient: np.ndarray, free: np.ndarray, radius: np.ndarray) -> np.ndarray:
        slots = [count % MEMORY for count in range(max(0, self._count - MEMORY), self._count)]
        step, shares = -gradient * free, {}
        for slot in reversed(slots):
            shares[slot] = self._weights[slot, rows] * dot(self._steps[slot, rows], step)
            step -= shares[slot][:, None] * self._changes[slot, rows]
        step *= self._compliance[rows, None]
        for slot in slots:
            share = shares[slot] - self._weights[slot, rows] * dot(self._changes[slot, rows], step)
            step += share[:, None] * self._steps[slot, rows]
        step *= free
        self._reach[rows] = np.minimum(1, radius / np.sqrt(dot(step, step)))
        return step * self._reach[rows, None]

    def promise(self, rows: np.ndarray, gradient: np.ndarray, step: np.ndarray) -> np.ndarray:
        return -dot(step, gradient) * (1 - self._reach[rows] / 2)

    def update(self, rows: np.ndarray, step: np.ndarray, change: np.ndarray) -> None:
        slot, self._count = self._count % MEMORY, self._count + 1
        seen = dot(step, change)
        rows, convex = rows[seen > 0], seen > 0
        # Where the loss bends downwards the pair is left out, and the next step is bolder.
        self._weights[slot], self._compliance = 0, 2 * self._compliance
        self._steps[slot, rows], self._changes[slot, rows] = step[convex], change[convex]
        self._weights[slot, rows], self._compliance[rows] = 1 / seen[convex], (seen / dot(change, change))[convex]
