"""The fluid problem."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from pydantic import NonNegativeFloat, PositiveFloat
from torch import Tensor

from problems.base import Context, Draw, Parameter, Problem
from problems.fluid import scheme
from problems.fluid.domain import CELLS, CENTRES, EXTENT, FACES, SPACING, Box, Disc, build_domain, solid_cells
from problems.support.constants import constant
from problems.support.time_steps import check_time_step

HALF = CELLS // 2
MAX_STEPS = 10_000


@dataclass(frozen=True)
class Fluid(Problem):
    """Recover a blast in a fluid from the upper half of its first and last velocity.

    The unknowns are the position x0 and the velocity (vx, vy) of the blast, in the incompressible Euler equations::

        u_t + (u . grad) u = -grad p,   div u = 0
        u(0) = noise + (vx, vy) exp(-|r - (x0, blast_height)|^2 / (2 blast_width^2))

    The box is closed, 100 x 100, and holds obstacles. On a 64 x 64 staggered grid, each step is clamped MacCormack
    advection and a pressure projection. The initial velocity is projected too.

    The context "initial" and the output are the first and the last velocity at the cell centres with y >= 50, as
    (example, component, x, y) = (n, 2, 64, 32). `forward` takes the hidden noise below as zero, so no loss is zero.

    Parameters
    ----------
    dt : float, default 2
        The time step, which must divide `duration`.
    duration : float, default 56
        The time at which the velocity is observed.
    discs : tuple of (x, y, radius), default ((30, 45, 7), (52, 72, 6))
        The round obstacles.
    boxes : tuple of (left, right, bottom, top), default ((60, 76, 38, 46),)
        The rectangular obstacles.
    noise : float, default 0.5
        The standard deviation of each component of the initial noise.
    smoothing : float, default 20
        The noise is filtered by exp(-(smoothing f)^2 / 2), with f in cycles per length.
    blast_height : float, default 12
        The y of the blast's centre.
    blast_width : float, default 5
        The standard deviation of the blast's Gaussian profile.
    precision : {"float32", "float64"}, default "float32"
        The precision of the simulation. The "phiflow" engine computes in float64 and rounds its result to this.
    engine : {"fast", "torch", "phiflow"}, default "fast"
        "torch" is the definition, and "phiflow" an independent reference. "fast" is a compiled kernel on the CPU, and
        torch on any other device.
    solve_tolerance : float, default 1e-5
        The relative residual at which "phiflow" ends a pressure solve. The other engines solve directly.
    """

    name = "fluid"
    parameters = (Parameter("x0", 20, 80), Parameter("vx", -5, 5), Parameter("vy", 0, 10))
    tie_rtol = 1e-3
    chunk_size = 16

    dt: PositiveFloat = 2.0
    duration: PositiveFloat = 56.0
    discs: tuple[Disc, ...] = ((30.0, 45.0, 7.0), (52.0, 72.0, 6.0))
    boxes: tuple[Box, ...] = ((60.0, 76.0, 38.0, 46.0),)
    noise: NonNegativeFloat = 0.5
    smoothing: NonNegativeFloat = 20.0
    blast_height: float = 12.0
    blast_width: PositiveFloat = 5.0
    precision: Literal["float32", "float64"] = "float32"
    engine: Literal["fast", "torch", "phiflow"] = "fast"
    solve_tolerance: PositiveFloat = 1e-5

    def __post_init__(self) -> None:
        check_time_step(self.dt, self.duration, MAX_STEPS)
        if not 0 <= self.blast_height <= EXTENT:
            raise ValueError(f"blast_height must lie in the box, 0 to {EXTENT:g}, not {self.blast_height}")
        if not self._noise_filter()[0, 1] > 1e-100:
            raise ValueError(f"smoothing = {self.smoothing} leaves no noise in a box of {EXTENT:g}")
        self._check_obstacles()

    @property
    def dtype(self) -> torch.dtype:
        return torch.float32 if self.precision == "float32" else torch.float64

    @property
    def steps(self) -> int:
        return round(self.duration / self.dt)

    @property
    def gpu_from(self) -> int | None:  # type: ignore[override]
        return None if self.engine == "phiflow" else 64

    @property
    def gpu_chunk_size(self) -> int | None:  # type: ignore[override]
        return None if self.engine == "phiflow" else max(1, 1800 // self.steps)  # 1 MB for each example and step

    def forward(self, x: Tensor, context: Context) -> Tensor:
        upper = self._checked_half(x, context, "initial")
        return self._simulate(x, torch.zeros_like(upper), upper)

    def observe(self, x: Tensor, context: Context, hidden: Context) -> Tensor:
        return self._simulate(x, self._checked_half(x, hidden, "lower"), self._checked_half(x, context, "initial"))

    def draw(self, rng: np.random.Generator) -> Draw:
        x = self.draw_parameters(rng)
        noise = np.fft.irfft2(np.fft.rfft2(rng.standard_normal((2, CELLS, CELLS))) * self._noise_filter())
        noise *= self.noise / noise.std((1, 2), keepdims=True)
        return Draw(x, context={"initial": noise[..., HALF:]}, hidden={"lower": noise[..., :HALF]})

    def evolve(self, velocity: Tensor) -> Tensor:
        """Advance a staggered velocity of the whole box, (n, 2, 64, 64), from t = 0 to `duration`."""
        if self.engine == "phiflow":
            from problems.fluid import reference

            return reference.simulate(self.discs, self.boxes, velocity, self.dt, self.steps, self.solve_tolerance)
        simulate = scheme.simulate
        if self.engine == "fast" and velocity.device.type == "cpu":
            from problems.fluid import engine  # numba is loaded only where it is used

            simulate = engine.simulate
        courant = self.dt / SPACING
        return simulate(build_domain(self.discs, self.boxes), velocity * courant, self.steps) / courant

    def _simulate(self, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        velocity = scheme.to_faces(torch.cat([lower, upper], 3)) + self._blast(x.to(self.dtype))
        return scheme.to_centres(self.evolve(velocity)[..., HALF:])

    def _blast(self, x: Tensor) -> Tensor:
        def profile(distance: Tensor) -> Tensor:
            # The floor keeps the far tails, 1e-13 of the peak, from becoming slow subnormal numbers.
            return (-0.5 * (distance / self.blast_width).square().clamp(max=60)).exp()

        places = constant(np.stack([FACES, CENTRES]), x)
        along_x = x[:, 1:, None] * profile(places - x[:, :1, None])
        return along_x[..., None] * profile(places.flip(0) - self.blast_height)[:, None]

    def _checked_half(self, x: Tensor, inputs: Context, key: str) -> Tensor:
        self.check_shape(x)
        if key not in inputs:
            raise ValueError(f'{self.name}: the input "{key}", half of the velocity at t = 0, is missing')
        shape = (len(x), 2, CELLS, HALF)
        if inputs[key].shape != shape:
            raise ValueError(f"{self.name}: {key} must have shape {shape}, not {tuple(inputs[key].shape)}")
        return inputs[key].to(self.dtype)

    def _noise_filter(self) -> np.ndarray:
        frequency = np.hypot(np.fft.fftfreq(CELLS, SPACING)[:, None], np.fft.rfftfreq(CELLS, SPACING))
        weights = np.exp(-0.5 * (self.smoothing * frequency) ** 2)
        weights[0, 0] = 0  # zero mean
        return weights

    def _check_obstacles(self) -> None:
        for disc in self.discs:
            if not (np.isfinite(disc).all() and disc[2] > 0 and solid_cells((disc,), ()).any()):
                raise ValueError(f"discs: {disc}, read as (x, y, radius), covers no cell's centre")
        for box in self.boxes:
            if not (np.isfinite(box).all() and solid_cells((), (box,)).any()):
                raise ValueError(f"boxes: {box}, read as (left, right, bottom, top), covers no cell's centre")
        if solid_cells(self.discs, self.boxes)[:, HALF:].all():
            raise ValueError("discs and boxes leave no fluid in the observed half")
