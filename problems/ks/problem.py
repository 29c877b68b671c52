"""The Kuramoto-Sivashinsky problem."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat
from torch import Tensor

from problems.base import Context, Draw, Parameter, Problem
from problems.ks.scheme import POINTS, discretise, simulate, wavenumbers
from problems.support.time_steps import check_time_step

MAX_STEPS = 100_000
CHUNK_STEPS = 12_800
"""A chunk has this many examples times steps, a tape of 26 MB. Past 32 MB, malloc maps fresh pages for every call."""


@dataclass(frozen=True)
class KuramotoSivashinsky(Problem):
    """Recover two coefficients of a chaotic equation from its first and last state.

    The unknowns are the strengths of forcing and advection in the Kuramoto-Sivashinsky equation::

        u_t = alpha G(x) - u_xx - u_xxxx - beta u u_x
        G(x) = 0.1 cos(x) - 0.01 cos(x / 16) (1 - 2 sin(x / 16))

    The domain is periodic. The context "initial" (n, 128) is the first state, and the output (n, 128) is the last.

    Parameters
    ----------
    dt : float, default 0.25
        The time step, which must divide `duration`. Chaos amplifies its error, so it is part of the definition.
    duration : float, default 25
        The time at which the state is observed.
    domain_extent : float, default 22
        The length of the domain.
    smoothing : float, default 1
        The initial state is white noise filtered by exp(-(smoothing k)^2 / 2).
    engine : {"fast", "torch"}, default "fast"
        "torch" is the definition. "fast" is a compiled kernel on the CPU, and torch on any other device.
    wavenumbers : {"radians", "cycles"}, default "radians"
        Mode m has k = 2 pi m / domain_extent. "cycles" leaves out the 2 pi, so that far more modes are unstable.
    forcing_at : {"nodes", "centres"}, default "nodes"
        The point of each cell at which G is sampled.
    noise_filter : {"gaussian", "inverse-square"}, default "gaussian"
        "inverse-square" filters the initial noise by 1 / m^2, in place of the Gaussian of `smoothing`.
    """

    name = "ks"
    parameters = (Parameter("alpha", -0.5, 0.5, start=0), Parameter("beta", 0.5, 1.5, start=1))
    gpu_from = 2048

    dt: PositiveFloat = 0.25
    duration: PositiveFloat = 25.0
    domain_extent: PositiveFloat = 22.0
    smoothing: NonNegativeFloat = 1.0
    engine: Literal["fast", "torch"] = "fast"
    wavenumbers: Literal["radians", "cycles"] = "radians"
    forcing_at: Literal["nodes", "centres"] = "nodes"
    noise_filter: Literal["gaussian", "inverse-square"] = "gaussian"

    def __post_init__(self) -> None:
        check_time_step(self.dt, self.duration, MAX_STEPS)
        if not self._noise_weights()[1] > 1e-100:
            raise ValueError(
                f"smoothing = {self.smoothing} leaves no initial state on a domain of {self.domain_extent}"
            )

    @property
    def steps(self) -> int:
        return round(self.duration / self.dt)

    @property
    def chunk_size(self) -> int:  # type: ignore[override]
        return max(4, CHUNK_STEPS // self.steps)

    @property
    def gpu_chunk_size(self) -> int:  # type: ignore[override]
        return max(4, 320_000 // self.steps)  # 6 kB for each example and step

    def forward(self, x: Tensor, context: Context) -> Tensor:
        self.check_shape(x)
        if "initial" not in context:
            raise ValueError(f'{self.name}: the context needs "initial", the state at t = 0')
        initial = context["initial"]
        if initial.shape != (len(x), POINTS):
            raise ValueError(f"{self.name}: initial must have shape ({len(x)}, {POINTS}), not {tuple(initial.shape)}")
        x, initial = x.to(self.dtype), initial.to(self.dtype)
        offset = 0.5 if self.forcing_at == "centres" else 0.0
        scheme = discretise(self.domain_extent, self.duration, self.steps, self._per_cycle, offset)
        if self.engine == "fast" and x.device.type == "cpu":
            from problems.ks import kernel  # numba is loaded only where it is used

            final = kernel.simulate(scheme, x, initial)
        else:
            final = simulate(scheme, x, initial)
        # A run that diverged is infinitely far from any target.
        return final.nan_to_num(nan=math.inf, posinf=math.inf, neginf=-math.inf)

    def draw(self, rng: np.random.Generator) -> Draw:
        x = self.draw_parameters(rng)
        state = np.fft.irfft(np.fft.rfft(rng.standard_normal(POINTS)) * self._noise_weights())
        return Draw(x, context={"initial": state / state.std()})

    @property
    def _per_cycle(self) -> float:
        return 2 * np.pi if self.wavenumbers == "radians" else 1.0

    def _noise_weights(self) -> np.ndarray:
        if self.noise_filter == "gaussian":
            weights = np.exp(-0.5 * (self.smoothing * wavenumbers(self.domain_extent, self._per_cycle)) ** 2)
        else:
            weights = 1 / np.arange(POINTS // 2 + 1).clip(min=1) ** 2
        weights[0] = 0  # zero mean
        return weights
