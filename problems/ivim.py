"""The intravoxel incoherent motion (IVIM) problem of diffusion MRI."""

from dataclasses import dataclass

import numpy as np
import torch
from pydantic import PositiveFloat
from torch import Tensor

from problems.base import BatchedPairs, Context, Draw, Parameter
from problems.support.constants import constant

B_VALUES = np.array([0, 5, 10, 20, 30, 40, 60, 150, 300, 500, 700, 1000]) / 1000
"""The diffusion weightings are in 1000 s/mm^2, so that d and dp are in 0.001 mm^2/s."""


@dataclass(frozen=True)
class IVIM(BatchedPairs):
    """Fit two exponentials to twelve noisy samples: judged by parameter error, not by loss.

    The unknowns are a voxel's base signal s0, perfusion fraction f, diffusion d and pseudo-diffusion dp::

        S(b) = s0 (f exp(-b dp) + (1 - f) exp(-b d)) + noise

    The output (n, 12) is S at `B_VALUES`. The lowest loss fits the noise, so it is not the best estimate.

    Parameters
    ----------
    snr : float, default 15
        The signal-to-noise ratio. The hidden noise has a standard deviation of 1 / snr.
    confine : bool, default False
        Whether the ranges are hard bounds for every method.
    """

    name = "ivim"
    parameters = (
        Parameter("s0", 0.7, 1.3),
        Parameter("f", 0.05, 0.55),
        Parameter("d", 0.5, 3),
        Parameter("dp", 10, 100),
    )
    judged_by = "error"
    chunk_size = 4096
    gpu_chunk_size = 2**16

    snr: PositiveFloat = 15.0
    confine: bool = False  # type: ignore[misc]

    def forward(self, x: Tensor, context: Context) -> Tensor:
        self.check_shape(x)
        b, (s0, f, d, dp) = constant(B_VALUES, x), x[:, :, None].unbind(1)
        return s0 * (f * torch.exp(-b * dp) + (1 - f) * torch.exp(-b * d))

    def draw_parameters(self, rng: np.random.Generator) -> np.ndarray:
        return np.array([1.0, *(rng.uniform(parameter.low, parameter.high) for parameter in self.parameters[1:])])

    def draw(self, rng: np.random.Generator) -> Draw:
        return Draw(self.draw_parameters(rng), hidden={"noise": rng.normal(0, 1 / self.snr, len(B_VALUES))})

    def observe(self, x: Tensor, context: Context, hidden: Context) -> Tensor:
        return self.forward(x, context) + hidden["noise"]
