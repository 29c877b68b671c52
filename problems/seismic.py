"""The seismic problem: full-waveform inversion in one dimension."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, NonNegativeInt
from torch import Tensor
from torch.nn.functional import pad

from problems.base import Context, Parameter
from problems.layers.reflection import Band, Engine, reflection
from problems.pictures import Axes, Profiled
from problems.support.constants import constant
from problems.support.noise import NoisyProblem

DEPTH = 1.6
"""The total thickness of the layers, in km. The half-space below has the last layer's speed."""
WATER = 1.5
"""The speed v_0 above the first layer, in km/s."""
SAMPLES, GAIN = 256, 20.0
BAND = Band(first=math.pi - 1j, step=math.pi, size=80)

_HERTZ = 0.5 * np.arange(1, BAND.size + 1)
_SOURCE = (_HERTZ >= 4) * (_HERTZ / 12) ** 2 * np.exp(-((_HERTZ / 12) ** 2) - 0.15j * (2 * np.pi * _HERTZ - 1j))


@dataclass(frozen=True)
class Seismic(NoisyProblem, Profiled):
    """Recover the speeds of a layered earth from its echo: descents lock on to the wrong cycle.

    The wave arrives at normal incidence, and multiple reflections are included. For f = 0.5, 1, ..., 40 Hz and
    w = 2 pi f - i, the reflection coefficient starts at r = 0. Each layer j of thickness h, from the bottom up, gives::

        r <- r exp(-2 i w h / v_j),    r <- (c + r) / (1 + c r),    c = (v_j - v_(j-1)) / (v_j + v_(j-1))

    The output (n, 256) is the inverse Fourier transform of r times the source, (f / 12)^2 exp(-(f / 12)^2 - 0.15 i w).
    The source is zero below 4 Hz, which causes cycle skipping.

    Parameters
    ----------
    layers : int, default 32
        The number of layers, and so of parameters.
    interfaces : int, default 10
        The number of layer boundaries at which the true speed changes. It is capped at layers - 1.
    engine : {"fast", "torch"}, default "fast"
        "torch" is the definition. "fast" is a compiled kernel on the CPU, and torch on any other device.
    noise : float, default 0
        The standard deviation of the hidden white noise on the targets.
    confine : bool, default False
        Whether the ranges are hard bounds for every method.
    """

    name = "seismic"
    output_shape = (SAMPLES,)
    gpu_from = 2048

    layers: Annotated[int, Field(ge=1, le=1000)] = 32
    interfaces: NonNegativeInt = 10
    engine: Engine = "fast"

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        return tuple(Parameter(f"v{j + 1}", 1.5, 4.5, start=2 + 1.5 * j / self.layers) for j in range(self.layers))

    @property
    def gpu_chunk_size(self) -> int:  # type: ignore[override]
        return 2**18 // self.layers  # 7 kB for each example and layer

    def forward(self, x: Tensor, context: Context) -> Tensor:
        self.check_shape(x)
        speed = x.to(self.dtype)
        above = pad(speed[:, :-1], (1, 0), value=WATER)
        r = reflection(2 * DEPTH / self.layers / speed, (speed - above) / (speed + above), BAND, self.engine)
        return torch.fft.irfft(pad(r * constant(GAIN * _SOURCE, r), (1, SAMPLES // 2 - BAND.size)), SAMPLES)

    def draw_parameters(self, rng: np.random.Generator) -> np.ndarray:
        """Draw a piecewise constant speed that tends to rise with depth."""
        count = min(self.interfaces, self.layers - 1)
        tops = np.sort(rng.permutation(self.layers - 1)[:count]) + 1
        speeds = 2 + 1.5 * np.arange(count + 1) / max(count, 1) + rng.normal(0, 0.4, count + 1)
        return speeds.clip(1.6, 4.4)[tops.searchsorted(np.arange(self.layers), "right")]

    def profile_axes(self) -> Axes:
        return Axes("depth, km", "speed, km/s", (np.arange(self.layers) + 0.5) * DEPTH / self.layers)
