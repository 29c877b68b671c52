"""The Lorenz 96 problem and its definition in plain torch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
import torch
from pydantic import Field, PositiveInt
from torch import Tensor

from problems.base import Context, Parameter
from problems.pictures import Axes, Profiled
from problems.support.noise import NoisyProblem

FORCING, DT = 8.0, 0.05
OBSERVATIONS, STEPS_BETWEEN = 10, 2
SPIN_UP = 100
"""A true state is noise that has been integrated for this many steps, so that it lies on the attractor."""


@dataclass(frozen=True)
class Lorenz96(NoisyProblem, Profiled):
    """Recover a chaotic state from sparse observations, as in weather forecasting.

    The unknowns are the initial values at the sites k of a ring::

        du_k/dt = (u_(k+1) - u_(k-2)) u_(k-1) - u_k + 8

    The classical Runge-Kutta scheme integrates this with steps of 0.05. The output (n, 10, observed sites) holds
    every second step, beginning with the initial state.

    Parameters
    ----------
    sites : int, default 40
        The number of sites, and so of parameters.
    every : int, default 4
        The spacing of the observed sites, the first of which is site 0.
    engine : {"fast", "torch"}, default "fast"
        "torch" is the definition. "fast" is a compiled kernel on the CPU, and torch on any other device.
    noise : float, default 0
        The standard deviation of the hidden white noise on the targets.
    confine : bool, default False
        Whether the ranges are hard bounds for every method.
    """

    name = "lorenz96"
    gpu_from = 8192

    sites: Annotated[int, Field(ge=4, le=10_000)] = 40
    every: PositiveInt = 4
    engine: Literal["fast", "torch"] = "fast"

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        return tuple(Parameter(f"u{site}", -12, 17, start=2.3) for site in range(self.sites))

    @property
    def gpu_chunk_size(self) -> int:  # type: ignore[override]
        return 2**20 // self.sites  # 1 kB for each example and site

    @property
    def output_shape(self) -> tuple[int, ...]:
        return OBSERVATIONS, len(range(0, self.sites, self.every))

    def forward(self, x: Tensor, context: Context) -> Tensor:
        self.check_shape(x)
        return self._simulate(x.to(self.dtype), OBSERVATIONS, STEPS_BETWEEN, self.every)

    def draw_parameters(self, rng: np.random.Generator) -> np.ndarray:
        noise = torch.from_numpy(FORCING + rng.standard_normal((1, self.sites)))
        return self._simulate(noise, 2, SPIN_UP, 1).numpy()[0, 1]

    def profile_axes(self) -> Axes:
        return Axes("site of the ring", "initial state", np.arange(self.sites))

    def _simulate(self, u: Tensor, observations: int, between: int, every: int) -> Tensor:
        if self.engine == "fast" and u.device.type == "cpu":
            from problems.lorenz96 import kernel  # numba is loaded only where it is used

            return kernel.simulate(u, FORCING, DT, observations, between, every)
        states = [u]
        for _ in range((observations - 1) * between):
            states.append(_runge_kutta_step(states[-1]))
        return torch.stack(states[::between], 1)[:, :, ::every]


def _runge_kutta_step(u: Tensor) -> Tensor:
    def tendency(u: Tensor) -> Tensor:
        return (u.roll(-1, 1) - u.roll(2, 1)) * u.roll(1, 1) - u + FORCING

    a = tendency(u)
    b = tendency(u + DT / 2 * a)
    c = tendency(u + DT / 2 * b)
    return u + DT / 6 * (a + 2 * b + 2 * c + tendency(u + DT * c))
