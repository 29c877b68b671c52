"""The wave packet problem."""

from dataclasses import dataclass

import numpy as np
import torch
from pydantic import NonNegativeFloat, PositiveFloat
from torch import Tensor

from problems.base import Context, Draw, Parameter, Problem

SAMPLES = 256


@dataclass(frozen=True)
class WavePacket(Problem):
    """Locate a wave packet in a noisy signal: many local minima.

    The unknown is the centre t0. The target (n, 256) is::

        u(t) = sin(frequency (t - t0)) exp(-(t - t0)^2 / (2 width^2)) + noise,    t = 1, ..., 256

    The loss has a local minimum in every period of the carrier.

    Parameters
    ----------
    width : float, default 20
        The standard deviation of the envelope.
    frequency : float, default 1
        The angular frequency of the carrier.
    noise : float, default 0.1
        The standard deviation of the hidden noise on each sample.
    """

    name = "wave-packet"
    parameters = (Parameter("t0", 26, 230, start=128),)
    chunk_size = 256
    gpu_chunk_size = 2**16

    width: PositiveFloat = 20.0
    frequency: PositiveFloat = 1.0
    noise: NonNegativeFloat = 0.1

    def forward(self, x: Tensor, context: Context) -> Tensor:
        self.check_shape(x)
        lag = torch.arange(1, SAMPLES + 1, dtype=x.dtype, device=x.device) - x
        return torch.sin(self.frequency * lag) * torch.exp(lag.square() * (-0.5 / self.width**2))

    def draw(self, rng: np.random.Generator) -> Draw:
        return Draw(self.draw_parameters(rng), hidden={"noise": rng.normal(0, self.noise, SAMPLES)})

    def observe(self, x: Tensor, context: Context, hidden: Context) -> Tensor:
        return self.forward(x, context) + hidden["noise"]
