"""BFGS on z, where x = mid + half tanh(z): the paper's way to keep parameters within their ranges."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from methods.bfgs import BFGS
from methods.machinery.bundling import Example, bundle
from methods.task import Task


@dataclass(frozen=True)
class _Reparameterized(Example):
    """An example whose loss is a function of z."""

    mid: np.ndarray
    half: np.ndarray

    def loss_and_gradient(self, x: ArrayLike) -> tuple[Any, np.ndarray]:
        tanh = np.tanh(x)
        loss, gradient = super().loss_and_gradient(self.mid + self.half * tanh)
        return loss, gradient * self.half * (1 - tanh**2)


@dataclass(frozen=True)
class TanhBFGS(BFGS):
    """BFGS through a tanh that spans the ranges: a second reading of the paper's baseline.

    It has the options of `bfgs`: `refine`, `gtol` and `max_iterations`.
    """

    name = "bfgs-tanh"

    def solve(self, task: Task) -> Tensor:
        return bundle(task, lambda example: self._minimize_in_z(example, task.low.dtype))

    def _minimize_in_z(self, example: Example, dtype: torch.dtype) -> np.ndarray:
        mid, half = (example.high + example.low) / 2, (example.high - example.low) / 2
        # A start on the edge of its range would saturate the tanh.
        start = np.arctanh(((example.start - mid) / half).clip(-0.99, 0.99))
        in_z = vars(example) | {"start": start, "low": -np.ones_like(mid), "high": np.ones_like(mid)}
        return mid + half * np.tanh(self.minimize(_Reparameterized(**in_z, mid=mid, half=half), dtype))
