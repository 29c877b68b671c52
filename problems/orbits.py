"""The orbits problem: finding planets in a star's radial velocity."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from pydantic import NonNegativeFloat
from torch import Tensor

from problems.base import Context, Draw, Examples, Parameter
from problems.pictures import Curve, Sampled
from problems.support.noise import NoisyProblem

FREQUENCY_BANDS = ((1, 8), (8, 25), (25, 55), (55, 100))
OBSERVATIONS = 64


@dataclass(frozen=True, kw_only=True)
class Orbits(NoisyProblem, Sampled):
    """Find four planets in a star's radial velocity: each frequency has dozens of false minima.

    The unknowns are the amplitude k, the frequency f and the phase p of each circular orbit::

        v(t) = sum_j k_j sin(2 pi f_j t + p_j)

    The context `t` (n, 64) holds sorted times in [-0.5, 0.5], which differ from star to star. The output (n, 64) is v
    at those times. True phases lie in [-pi, pi]. Their range is twice that, so that a descent can cross pi.

    Parameters
    ----------
    noise : float, default 0.1
        The standard deviation of the hidden white noise.
    confine : bool, default False
        Whether the ranges are hard bounds for every method.
    """

    name = "orbits"
    parameters = tuple(
        parameter
        for planet, band in enumerate(FREQUENCY_BANDS, 1)
        for parameter in (
            Parameter(f"k{planet}", 0.4, 1.5),
            Parameter(f"f{planet}", *band),
            Parameter(f"p{planet}", -2 * math.pi, 2 * math.pi),
        )
    )
    output_shape = (OBSERVATIONS,)
    chunk_size = 512
    gpu_chunk_size = 2**17

    noise: NonNegativeFloat = 0.1

    def forward(self, x: Tensor, context: Context) -> Tensor:
        self.check_shape(x)
        amplitude, frequency, phase = x.reshape(len(x), -1, 3, 1).unbind(2)
        return (amplitude * torch.sin(2 * math.pi * frequency * context["t"][:, None] + phase)).sum(1)

    def draw_parameters(self, rng: np.random.Generator) -> np.ndarray:
        x = rng.uniform([each.low for each in self.parameters], [each.high for each in self.parameters])
        x[2::3] /= 2
        return x

    def draw_without_noise(self, rng: np.random.Generator) -> Draw:
        return Draw(self.draw_parameters(rng), context={"t": np.sort(rng.uniform(-0.5, 0.5, OBSERVATIONS))})

    def target_curve(self, example: Examples) -> Curve:
        return Curve("time", "radial velocity", example.context["t"][0].numpy(), example.target[0].numpy())
