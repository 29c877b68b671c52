"""The thin-film problem."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from problems.base import Context, Parameter
from problems.layers.reflection import Band, Engine, reflection
from problems.pictures import Axes, Profiled
from problems.support.constants import constant
from problems.support.noise import NoisyProblem

AIR, FILMS, GLASS = 1.0, (2.35, 1.46), 1.52
THINNEST, THICKEST = 20.0, 200.0
BAND = Band(first=complex(2 * math.pi / 800), step=2 * math.pi * (1 / 400 - 1 / 800) / 63, size=64)
"""The wavenumbers are in radians per nm, for wavelengths from 800 to 400 nm."""


@dataclass(frozen=True)
class ThinFilm(NoisyProblem, Profiled):
    """Recover a coating from its reflectance spectrum: the phase is lost, and local minima abound.

    The unknowns are the thicknesses of lossless films on glass, whose refractive indices n alternate. Air has n_0 = 1.
    The reflection coefficient starts at r = 0. The glass, and then each film j from the glass outwards, gives::

        r <- r exp(-4 pi i n_j thickness_j / wavelength),    r <- (c + r) / (1 + c r)
        c = (n_(j-1) - n_j) / (n_(j-1) + n_j)

    The output (n, 64) is the squared magnitude of r at normal incidence.

    Parameters
    ----------
    layers : int, default 10
        The number of films, and so of parameters.
    engine : {"fast", "torch"}, default "fast"
        "torch" is the definition. "fast" is a compiled kernel on the CPU, and torch on any other device.
    noise : float, default 0
        The standard deviation of the hidden white noise on the targets.
    confine : bool, default False
        Whether the ranges are hard bounds for every method.
    """

    name = "thin-film"
    output_shape = (BAND.size,)
    gpu_from = 2048

    layers: Annotated[int, Field(ge=1, le=1000)] = 10
    engine: Engine = "fast"

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        return tuple(Parameter(f"thickness{layer + 1}", THINNEST, THICKEST) for layer in range(self.layers))

    @property
    def gpu_chunk_size(self) -> int:  # type: ignore[override]
        return 2**18 // self.layers  # 5 kB for each example and layer

    def forward(self, x: Tensor, context: Context) -> Tensor:
        self.check_shape(x)
        x = torch.nn.functional.pad(x.to(self.dtype), (0, 1))
        path, contrast = constant(self._per_layer, x)
        return reflection(path * x, contrast.expand_as(x), BAND, self.engine, power=True)

    def draw_parameters(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(THINNEST, THICKEST, self.layers)

    def profile_axes(self) -> Axes:
        return Axes("film, from the air", "thickness, nm", np.arange(1, self.layers + 1))

    @cached_property
    def _per_layer(self) -> np.ndarray:
        """The round-trip optical path per nm of thickness, and the Fresnel coefficient c, as (2, layers + 1)."""
        index = np.array([AIR, *np.resize(FILMS, self.layers), GLASS])
        return np.stack([2 * index[1:], -np.diff(index) / (index[:-1] + index[1:])])
