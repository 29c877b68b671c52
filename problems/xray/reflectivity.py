"""The reflectivity problem: three simulated films on silicon."""

from dataclasses import dataclass

import numpy as np
import torch
from pydantic import NonNegativeFloat
from torch import Tensor
from torch.nn.functional import pad

from problems.base import Context, Examples, Parameter
from problems.pictures import Curve, Sampled
from problems.support.constants import constant
from problems.support.noise import NoisyProblem
from problems.xray.parratt import reflectivity

Q = np.linspace(0.02, 0.3, 96)
"""The momentum transfer is sampled at these values, per angstrom."""
SILICON_DENSITY, ABSORPTION, BACKGROUND = 20.1, 0.01, 1e-9


@dataclass(frozen=True, kw_only=True)
class Reflectivity(NoisyProblem, Sampled):
    """Recover three rough films from their X-ray reflectivity: the phase is lost, and the fringes fit many stacks.

    The unknowns are each film's thickness, density and top roughness, from the air inwards, and then the roughness of
    the silicon below. The output (n, 96) is log10(|r|^2 + 1e-9), with r from `parratt.reflectivity`.

    Parameters
    ----------
    noise : float, default 0.02
        The standard deviation of the hidden white noise.
    confine : bool, default False
        Whether the ranges are hard bounds for every method.
    """

    name = "reflectivity"
    parameters = (
        *(
            Parameter(f"{quantity}{film}", low, high)
            for film in (1, 2, 3)
            for quantity, low, high in (("thickness", 15, 250), ("density", 5, 40), ("roughness", 1, 10))
        ),
        Parameter("silicon_roughness", 1, 6),
    )
    output_shape = Q.shape
    chunk_size = 128
    gpu_chunk_size = 2**14
    gpu_from = 256

    noise: NonNegativeFloat = 0.02

    def forward(self, x: Tensor, context: Context) -> Tensor:
        self.check_shape(x)
        density = pad(x[:, 1:9:3], (0, 1), value=SILICON_DENSITY)
        roughness = torch.cat([x[:, 2:9:3], x[:, 9:]], 1)
        power = reflectivity(constant(Q, x)[None], x[:, 0:9:3], roughness, density, constant(ABSORPTION, x))
        return torch.log10(power + BACKGROUND)

    def draw_parameters(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform([each.low for each in self.parameters], [each.high for each in self.parameters])

    def target_curve(self, example: Examples) -> Curve:
        return Curve("q, per Å", "log10 reflectivity", Q, example.target[0].numpy())
