"""Find the strengths of forcing and advection in the Kuramoto-Sivashinsky equation.

    u_t = alpha G(x) - u_xx - u_xxxx - beta u u_x
    G(x) = 0.1 cos(x) - 0.01 cos(x / 16) (1 - 2 sin(x / 16))

The domain is periodic, with 128 points. The initial state is known and the final one is observed. The flow
is chaotic, so the final state depends on `dt`: the step is part of the problem's definition.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat
from torch import Tensor

from problems.base import Context, Draw, Parameter, Problem
from problems.ks.scheme import POINTS, discretise, simulate, wavenumbers

MAX_STEPS = 100_000
CHUNK_STEPS = 12_800
"""Examples times steps in a chunk: a tape of 26 MB. Past 32 MB, malloc maps fresh pages for every call."""


@dataclass(frozen=True)
class KuramotoSivashinsky(Problem):
    """Recover two coefficients of a chaotic equation from its first and last state."""

    name = "ks"
    parameters = (Parameter("alpha", -0.5, 0.5, start=0), Parameter("beta", 0.5, 1.5, start=1))
    gpu_from = 2048

    dt: PositiveFloat = 0.25
    """The time step, which must divide `duration`."""
    duration: PositiveFloat = 25.0
    """The time at which the state is observed."""
    domain_extent: PositiveFloat = 22.0
    """The length of the periodic domain."""
    smoothing: NonNegativeFloat = 1.0
    """The initial state is white noise filtered by exp(-(smoothing k)^2 / 2)."""
    engine: Literal["fast", "torch"] = "fast"
    """`torch` is the definition. `fast` is a compiled kernel on the CPU, and torch on any other device."""
    wavenumbers: Literal["radians", "cycles"] = "radians"
    """Mode m has k = 2 pi m / domain_extent. `cycles` leaves out the 2 pi, so that far more modes are unstable."""
    forcing_at: Literal["nodes", "centres"] = "nodes"
    """Where in each of the 128 cells G is sampled."""
    noise_filter: Literal["gaussian", "inverse-square"] = "gaussian"
    """`inverse-square` filters the initial noise by 1 / m^2, in place of the Gaussian of `smoothing`."""

    def __post_init__(self) -> None:
        if not 0 < self.duration / self.dt <= MAX_STEPS:
            raise ValueError(f"duration / dt must be at most {MAX_STEPS} steps, not {self.duration / self.dt:g}")
        if not math.isclose(self.steps * self.dt, self.duration, rel_tol=1e-9):
            raise ValueError(
                f"dt = {self.dt} does not divide duration = {self.duration}; "
                f"the nearest step that does is {self.duration / max(self.steps, 1):.12g}"
            )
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
            from problems.ks import engine  # numba is loaded only where it is used

            final = engine.simulate(scheme, x, initial)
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
