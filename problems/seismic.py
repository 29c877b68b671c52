"""Find the speed of sound in each layer of the earth from one echo at normal incidence, multiples included.

For f = 0.5, 1, ..., 40 Hz and w = 2 pi f - i: from r = 0, for each layer j from the bottom up,

    r <- r exp(-2 i w h / v_j),    r <- (c + r) / (1 + c r),    c = (v_j - v_(j-1)) / (v_j + v_(j-1))

The echo is the inverse transform of r times the source, (f / 12)^2 exp(-(f / 12)^2) exp(-0.15 i w). The source
has nothing below 4 Hz, which makes descents skip cycles.
"""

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
from problems.batched import BatchedPairs
from problems.constants import constant
from problems.layers.reflection import Band, Engine, reflection
from problems.pictures import Axes, Profiled

DEPTH = 1.6
"""Of all layers together, in km. The last layer's speed goes on for ever."""
WATER = 1.5
"""v_0, in km/s."""
SAMPLES, GAIN = 256, 20.0
BAND = Band(first=math.pi - 1j, step=math.pi, size=80)

_HERTZ = 0.5 * np.arange(1, BAND.size + 1)
_SOURCE = (_HERTZ >= 4) * (_HERTZ / 12) ** 2 * np.exp(-((_HERTZ / 12) ** 2) - 0.15j * (2 * np.pi * _HERTZ - 1j))


@dataclass(frozen=True)
class Seismic(BatchedPairs, Profiled):
    """Recover the speeds of a layered earth from its echo: descents lock on to the wrong cycle."""

    name = "seismic"
    gpu_from = 2048

    layers: Annotated[int, Field(ge=1, le=1000)] = 32
    interfaces: NonNegativeInt = 10
    """The boundaries between layers at which the true speed changes; all of them, if there are fewer."""
    engine: Engine = "fast"
    """`torch` is the definition. `fast` is a compiled kernel on the CPU, and torch on any other device."""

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
        """Blocks of one speed each, which tends to rise with depth."""
        count = min(self.interfaces, self.layers - 1)
        tops = np.sort(rng.permutation(self.layers - 1)[:count]) + 1
        speeds = 2 + 1.5 * np.arange(count + 1) / max(count, 1) + rng.normal(0, 0.4, count + 1)
        return speeds.clip(1.6, 4.4)[tops.searchsorted(np.arange(self.layers), "right")]

    def profile_axes(self) -> Axes:
        return Axes("depth, km", "speed, km/s", (np.arange(self.layers) + 0.5) * DEPTH / self.layers)
