"""A task in the coordinates that descents use: the unit cube of its ranges, in float64 NumPy."""

from functools import partial

import numpy as np
import torch

from methods.descent.differences import difference_quotients
from methods.descent.transform import Transform, spans_decades
from methods.machinery.meter import to_numpy
from methods.machinery.objective import OtherLoss
from methods.task import Task, meter_of

JACOBIAN_ENTRIES = 2**18
"""At most this many Jacobian entries are held at once, so that they stay in the processor's cache."""


class ScaledTask:
    """Evaluates row k of `u` on example `index[k]`. The ranges are hard bounds if `confined`, or the problem's are."""

    def __init__(self, task: Task, confined: bool) -> None:
        self.task, self.confined = task, confined or meter_of(task).objective.problem.confine
        self.low, self.high = to_numpy(task.low), to_numpy(task.high)
        self.eps = torch.finfo(task.low.dtype).eps
        self.rng = np.random.default_rng(task.draw_seed())
        self._transform = Transform(logarithmic=spans_decades(self.low, self.high)).normalised(self.low, self.high)

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        return self._transform.to_scaled(x)

    def to_physical(self, u: np.ndarray) -> np.ndarray:
        x = self._transform.to_physical(u)
        return x.clip(self.low, self.high) if self.confined else x  # rounding must not cross a bound

    def loss(self, u: np.ndarray, index: np.ndarray) -> np.ndarray:
        return to_numpy(self.task.loss(self.to_physical(u), index))

    def incumbents(self, index: np.ndarray) -> np.ndarray:
        """Return the best point so far of each of these examples."""
        return self.to_unit(to_numpy(self.task.best_x)[index])

    def best_of(self, candidates: np.ndarray, index: np.ndarray) -> np.ndarray:
        """Evaluate c candidates (c, k, d) for each of k examples, and return those with the lowest loss (k, d)."""
        count, rows, d = candidates.shape
        losses = self.loss(candidates.reshape(-1, d), np.tile(index, count)).reshape(count, rows)
        return candidates[losses.argmin(0), np.arange(rows)]

    def loss_and_gradient(
        self, u: np.ndarray, index: np.ndarray, objective: OtherLoss | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the task's loss, or else `objective(output, target)`, with its gradient with respect to u."""
        x = self.to_physical(u)
        if objective is None:
            loss, gradient = self.task.loss_and_gradient(x, index)
        else:
            loss, gradient = self.task.other_loss_and_gradient(objective, x, index)
        dx_du = self._transform.extent * np.where(self._transform.logarithmic, x, 1)
        return to_numpy(loss).copy(), to_numpy(gradient) * dx_du

    def outputs(self, u: np.ndarray, index: np.ndarray) -> np.ndarray:
        """Return the flattened outputs (k, ..., m) of points (k, ..., d)."""
        x = self.to_physical(u.reshape(-1, self.task.d))
        _, outputs = self.task.loss_and_output(x, index.repeat(len(x) // len(u)))
        return to_numpy(outputs).reshape(*u.shape[:-1], -1)

    def gauss_newton_hessians(self, u: np.ndarray, index: np.ndarray) -> np.ndarray:
        """Return J^T J, (k, d, d), from forward differences that point into the cube. Each costs d + 1 calls."""
        d = self.task.d
        size = max(1, JACOBIAN_ENTRIES // ((d + 1) * self.task.target[0].numel()))
        hessians = []
        for first in range(0, len(u), size):
            points = u[first : first + size, None]
            outputs = partial(self.outputs, index=index[first : first + size])
            steps = np.where(points > 0.5, -1, 1) * np.sqrt(self.eps)
            columns = difference_quotients(outputs, points, np.eye(d, dtype=bool), points + steps, steps.swapaxes(1, 2))
            hessians.append(columns @ columns.swapaxes(1, 2))
        matrices = np.concatenate(hessians)
        return np.where(np.isfinite(matrices), matrices, 0)
