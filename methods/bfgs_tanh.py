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
class _Squashed(Example):
    """An example as a function of z."""

    mid: np.ndarray
    half: np.ndarray

    def loss_and_gradient(self, x: ArrayLike) -> tuple[Any, np.ndarray]:
        squashed = np.tanh(x)
        loss, gradient = super().loss_and_gradient(self.mid + self.half * squashed)
        return loss, gradient * self.half * (1 - squashed**2)


@dataclass(frozen=True)
class TanhBFGS(BFGS):
    """BFGS through a tanh that spans the ranges: a second reading of the paper's baseline."""

    name = "bfgs-tanh"

    def solve(self, task: Task) -> Tensor:
        return bundle(task, lambda example: self._through_tanh(example, task.low.dtype))

    def _through_tanh(self, example: Example, dtype: torch.dtype) -> np.ndarray:
        mid, half = (example.high + example.low) / 2, (example.high - example.low) / 2
        # A start on the edge of its range would leave the tanh no slope.
        start = np.arctanh(((example.start - mid) / half).clip(-0.99, 0.99))
        in_z = vars(example) | {"start": start, "low": -np.ones_like(mid), "high": np.ones_like(mid)}
        return mid + half * np.tanh(self.minimize(_Squashed(**in_z, mid=mid, half=half), dtype))
