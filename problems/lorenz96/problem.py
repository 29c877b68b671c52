"""Find the initial state of the Lorenz 96 model from a few sites of its ring, observed for a while.

    du_k/dt = (u_(k+1) - u_(k-2)) u_(k-1) - u_k + 8

It is integrated by the classical Runge-Kutta scheme, and observed at every second step.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
import torch
from pydantic import Field, PositiveInt
from torch import Tensor

from problems.base import Context, Parameter
from problems.batched import BatchedPairs
from problems.pictures import Axes, Profiled

FORCING, DT = 8.0, 0.05
OBSERVATIONS, STEPS_BETWEEN = 10, 2
SPIN_UP = 100
"""Steps that take a true state from noise on to the attractor."""


@dataclass(frozen=True)
class Lorenz96(BatchedPairs, Profiled):
    """Recover a chaotic state from sparse observations, as in weather forecasting."""

    name = "lorenz96"
    gpu_from = 8192

    sites: Annotated[int, Field(ge=4, le=10_000)] = 40
    every: PositiveInt = 4
    """Sites 0, every, 2 every, ... are observed."""
    engine: Literal["fast", "torch"] = "fast"
    """`torch` is the definition. `fast` is a compiled kernel on the CPU, and torch on any other device."""

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        return tuple(Parameter(f"u{site}", -12, 17, start=2.3) for site in range(self.sites))

    @property
    def gpu_chunk_size(self) -> int:  # type: ignore[override]
        return 2**20 // self.sites  # 1 kB for each example and site

    def forward(self, x: Tensor, context: Context) -> Tensor:
        """(n, observation, observed site)."""
        self.check_shape(x)
        return self._observed(x.to(self.dtype), OBSERVATIONS, STEPS_BETWEEN, self.every)

    def draw_parameters(self, rng: np.random.Generator) -> np.ndarray:
        noise = torch.from_numpy(FORCING + rng.standard_normal((1, self.sites)))
        return self._observed(noise, 2, SPIN_UP, 1).numpy()[0, 1]

    def profile_axes(self) -> Axes:
        return Axes("site of the ring", "initial state", np.arange(self.sites))

    def _observed(self, u: Tensor, observations: int, between: int, every: int) -> Tensor:
        if self.engine == "fast" and u.device.type == "cpu":
            from problems.lorenz96 import kernel  # numba is loaded only where it is used

            return kernel.observed(u, FORCING, DT, observations, between, every)
        states = [u]
        for _ in range((observations - 1) * between):
            states.append(_step(states[-1]))
        return torch.stack(states[::between], 1)[:, :, ::every]


def _step(u: Tensor) -> Tensor:
    def tendency(u: Tensor) -> Tensor:
        return (u.roll(-1, 1) - u.roll(2, 1)) * u.roll(1, 1) - u + FORCING

    a = tendency(u)
    b = tendency(u + DT / 2 * a)
    c = tendency(u + DT / 2 * b)
    return u + DT / 6 * (a + 2 * b + 2 * c + tendency(u + DT * c))
