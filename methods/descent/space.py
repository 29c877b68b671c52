"""The unit cube in which a descent works, so that no parameter's unit matters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.stats import qmc

from methods.machinery.meter import to_numpy
from methods.machinery.objective import OtherLoss
from methods.task import Task

LOGARITHMIC_RATIO = 100
"""A positive range whose ends are further apart than this factor is searched on a logarithmic axis."""
MARGIN = 0.15
"""How far a search may leave ranges that are no hard bounds: noise can move a minimum out of them."""
JACOBIAN_ENTRIES = 2**18
"""The most entries of Jacobians that are held at once: few enough to stay in the processor's cache."""


class Space:
    def __init__(self, low: np.ndarray, high: np.ndarray, confined: bool, rng: np.random.Generator) -> None:
        self.low, self.high, self.rng = low, high, rng
        self.confined, self.margin = confined, 0.0 if confined else MARGIN
        self._logarithmic = (low > 0) & (high > LOGARITHMIC_RATIO * low)
        self._origin = self._warped(low)
        self._extent = self._warped(high) - self._origin

    @cached_property
    def _sobol(self) -> qmc.Sobol:
        sobol = qmc.Sobol(len(self.low), rng=self.rng)
        sobol.random(1)  # SciPy warns unless the first draw is a power of two
        return sobol

    def _warped(self, x: np.ndarray) -> np.ndarray:
        return np.where(self._logarithmic, np.log(np.maximum(x, np.finfo(float).tiny)), x)

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        return (self._warped(x) - self._origin) / self._extent

    def to_physical(self, u: np.ndarray) -> np.ndarray:
        warped = self._origin + u * self._extent
        x = np.where(self._logarithmic, np.exp(warped), warped) if self._logarithmic.any() else warped
        return x.clip(self.low, self.high) if self.confined else x  # rounding must not cross a bound

    def slope(self, x: np.ndarray) -> np.ndarray:
        """dx/du at these physical points."""
        return self._extent * np.where(self._logarithmic, x, 1)

    def spread(self, count: int) -> np.ndarray:
        """The next quasi-random points. On a logarithmic axis, a quarter are even in x instead."""
        u = self._sobol.random(count)
        linear = self.to_unit(self.low + u * (self.high - self.low))
        return np.where(self.rng.random(u.shape) < 0.25, linear, u)


@dataclass(frozen=True)
class Landscape:
    """The task's loss over the unit cube, in float64 NumPy."""

    task: Task
    space: Space

    @staticmethod
    def of(task: Task, confined: bool) -> "Landscape":
        rng = np.random.default_rng(task.draw_seed())
        return Landscape(task, Space(to_numpy(task.low), to_numpy(task.high), confined, rng))

    @property
    def eps(self) -> float:
        return torch.finfo(self.task.low.dtype).eps

    def loss(self, u: np.ndarray, index: np.ndarray) -> np.ndarray:
        return to_numpy(self.task.loss(self.space.to_physical(u), index))

    def loss_and_gradient(
        self, u: np.ndarray, index: np.ndarray, other: OtherLoss | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        x = self.space.to_physical(u)
        loss, gradient = (
            self.task.other_loss_and_gradient(other, x, index) if other else self.task.loss_and_gradient(x, index)
        )
        return to_numpy(loss).copy(), to_numpy(gradient) * self.space.slope(x)

    def outputs(self, u: np.ndarray, index: np.ndarray) -> np.ndarray:
        return to_numpy(self.task.loss_and_output(self.space.to_physical(u), index)[1]).reshape(len(u), -1)

    def gauss_newton(self, u: np.ndarray, index: np.ndarray) -> np.ndarray:
        """J^T J by finite differences that point into the cube, (k, d, d)."""
        d = u.shape[1]
        size = max(1, JACOBIAN_ENTRIES // ((d + 1) * self.task.target[0].numel()))
        curvatures = []
        for first in range(0, len(u), size):
            here, rows = u[first : first + size], index[first : first + size]
            steps = np.where(here > 0.5, -1, 1) * np.sqrt(self.eps)
            points = here[:, None] + np.eye(d + 1, d, -1) * steps[:, None]
            outputs = self.outputs(points.reshape(-1, d), rows.repeat(d + 1)).reshape(len(here), d + 1, -1)
            jacobian = (outputs[:, 1:] - outputs[:, :1]) / steps[:, :, None]
            curvatures.append(np.nan_to_num(jacobian @ jacobian.swapaxes(1, 2), nan=0, posinf=0, neginf=0))
        return np.concatenate(curvatures)
