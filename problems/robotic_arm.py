"""The robotic arm problem (Ren, Padilla and Malof, 2020)."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from problems.base import Context, Examples, Parameter, Problem
from problems.pictures import Staged
from problems.support.constants import constant

DEVIATIONS = {"h": 0.25, "a1": 0.5, "a2": 0.5, "a3": 0.5}
LENGTHS = (0.5, 0.5, 1.0)


@dataclass(frozen=True)
class RoboticArm(Problem, Staged):
    """Reach a point with a three-joint arm on a rail: smooth, with many exact solutions.

    The segments have the lengths 0.5, 0.5 and 1, and the angles a1, a2 - a1 and a3 - a2 - a1. The output (n, 2) is::

        tip = (0, h) + sum_k length_k (cos angle_k, sin angle_k)

    The prior is normal. The problem has no options.
    """

    name = "robotic-arm"
    parameters = tuple(Parameter(name, -4 * sigma, 4 * sigma) for name, sigma in DEVIATIONS.items())
    gpu_chunk_size = 2**16

    def forward(self, x: Tensor, context: Context) -> Tensor:
        self.check_shape(x)
        height, a1, a2, a3 = x.unbind(1)
        angles = torch.stack([a1, a2 - a1, a3 - a2 - a1], 1)
        lengths = constant(LENGTHS, x)
        return torch.stack([(lengths * angles.cos()).sum(1), height + (lengths * angles.sin()).sum(1)], 1)

    def draw_parameters(self, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(0, list(DEVIATIONS.values()))

    def paths(self, x: np.ndarray, example: Examples) -> list[np.ndarray]:
        height, a1, a2, a3 = x
        joints = np.cumsum([1j * height, *(LENGTHS * np.exp(1j * np.array([a1, a2 - a1, a3 - a2 - a1])))])
        return [np.stack([joints.real, joints.imag], 1)]
