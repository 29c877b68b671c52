"""Find the centre t0 of a noisy wave packet.

    u(t) = sin(t - t0) exp(-(t - t0)^2 / (2 width^2)) + noise,    t = 1, ..., 256

The carrier puts a local minimum of the loss at every 2 pi.
"""

from dataclasses import dataclass

import numpy as np
import torch
from pydantic import NonNegativeFloat, PositiveFloat
from torch import Tensor

from problems.base import Context, Draw, Parameter, Problem

SAMPLES = 256


@dataclass(frozen=True)
class WavePacket(Problem):
    """Locate a wave packet in a noisy signal: many local minima."""

    name = "wave-packet"
    parameters = (Parameter("t0", 26, 230, start=128),)
    chunk_size = 256
    gpu_chunk_size = 2**16

    width: PositiveFloat = 20.0
    """Standard deviation of the envelope."""
    frequency: PositiveFloat = 1.0
    """Angular frequency of the carrier."""
    noise: NonNegativeFloat = 0.1
    """Standard deviation of the noise on each sample."""

    def forward(self, x: Tensor, context: Context) -> Tensor:
        self.check_shape(x)
        lag = torch.arange(1, SAMPLES + 1, dtype=x.dtype, device=x.device) - x
        return torch.sin(self.frequency * lag) * torch.exp(lag.square() * (-0.5 / self.width**2))

    def draw(self, rng: np.random.Generator) -> Draw:
        return Draw(self.draw_parameters(rng), hidden={"noise": rng.normal(0, self.noise, SAMPLES)})

    def observe(self, x: Tensor, context: Context, hidden: Context) -> Tensor:
        return self.forward(x, context) + hidden["noise"]
