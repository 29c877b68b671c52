"""Problems from outside the paper, as a plug-in, to see whether `auto` is a general solver.

Run them with `jpobench run benchmarks/zoo.yaml`.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from problems import Context, Draw, Parameter, Problem


def _times(x: Tensor, count: int = 100) -> Tensor:
    return torch.linspace(0, 1, count, dtype=x.dtype, device=x.device)


def _columns(x: Tensor) -> tuple[Tensor, ...]:
    return x[:, :, None].unbind(1)


@dataclass(frozen=True)
class _Noisy(Problem):
    noise: float = 0.02

    def draw(self, rng: np.random.Generator) -> Draw:
        return Draw(self.draw_parameters(rng), hidden={"noise": rng.normal(0, self.noise, 100)})

    def observe(self, x: Tensor, context: Context, hidden: Context) -> Tensor:
        return self.forward(x, context) + hidden["noise"]


class Tone(_Noisy):
    """A damped tone in SI units, with noise."""

    name = "tone"
    parameters = (
        Parameter("gain", 200, 2000),
        Parameter("hertz", 2e6, 3e7),
        Parameter("phase", -3.2, 3.2),
        Parameter("lifetime", 3e-7, 3e-6),
    )

    def forward(self, x: Tensor, context: Context) -> Tensor:
        gain, hertz, phase, lifetime = _columns(x)
        t = 1e-6 * _times(x)
        return 1e-3 * gain * torch.exp(-t / lifetime) * torch.sin(2 * torch.pi * hertz * t + phase)


class TwoTones(Problem):
    """Two sines, sampled at times that differ between examples."""

    name = "two-tones"
    parameters = tuple(
        Parameter(f"{name}{k}", *ends)
        for k in (1, 2)
        for name, ends in {"amplitude": (0.3, 2), "frequency": (5, 60), "phase": (-3.2, 3.2)}.items()
    )

    def forward(self, x: Tensor, context: Context) -> Tensor:
        a, f, p, b, g, q = _columns(x)
        return a * torch.sin(f * context["t"] + p) + b * torch.sin(g * context["t"] + q)

    def draw(self, rng: np.random.Generator) -> Draw:
        return Draw(self.draw_parameters(rng), {"t": np.sort(rng.random(80))})


class Peaks(_Noisy):
    """Three peaks on a level: ten parameters over nine orders of magnitude, with noise."""

    name = "peaks"
    parameters = (
        *(
            Parameter(f"{name}{k}", *ends)
            for k in (1, 2, 3)
            for name, ends in {
                "counts": (300, 2000),
                "centre": (4.2e-7, 6.8e-7),
                "width": (5e-9, 2e-8),
            }.items()
        ),
        Parameter("level", -0.2, 0.2),
    )

    def forward(self, x: Tensor, context: Context) -> Tensor:
        counts, centre, width = x[:, :9].reshape(-1, 3, 3, 1).unbind(2)
        wavelength = 4e-7 + 3e-7 * _times(x)
        return (1e-3 * counts * torch.exp(-0.5 * ((wavelength - centre) / width) ** 2)).sum(1) + x[:, 9:]


class Decays(Problem):
    """Three exponentials with log-uniform rates and a tiny output: a long, curved valley."""

    name = "decays"
    parameters = tuple(
        Parameter(f"{name}{k}", *ends) for k in (1, 2, 3) for name, ends in {"a": (0.1, 1), "rate": (0.1, 1e3)}.items()
    )
    tie_atol = 1e-24

    def forward(self, x: Tensor, context: Context) -> Tensor:
        amount, rate = x.reshape(-1, 3, 2, 1).unbind(2)
        return 1e-6 * (amount * torch.exp(-rate * 10 ** (5 * _times(x) - 4))).sum(1)

    def draw_parameters(self, rng: np.random.Generator) -> np.ndarray:
        return np.exp([rng.uniform(np.log(p.low), np.log(p.high)) for p in self.parameters])


class Oscillator(Problem):
    """A driven Duffing oscillator, integrated from a known state."""

    name = "oscillator"
    parameters = (
        Parameter("stiffness", 1, 40),
        Parameter("hardening", 0, 10),
        Parameter("damping", 0.01, 0.5),
        Parameter("force", 0, 5),
        Parameter("drive", 1, 8),
    )

    def forward(self, x: Tensor, context: Context) -> Tensor:
        stiffness, hardening, damping, force, drive = x.unbind(1)
        (position, speed), path, dt = context["state"].unbind(1), [], 0.08
        for step in range(60):
            pull = force * torch.cos(drive * step * dt) - (stiffness + hardening * position**2) * position
            speed = speed + dt * (pull - damping * speed)
            position = position + dt * speed
            path.append(position)
        return torch.stack(path, 1)

    def draw(self, rng: np.random.Generator) -> Draw:
        return Draw(self.draw_parameters(rng), {"state": rng.normal(0, 0.7, 2)})


class Rastrigin(Problem):
    """A shifted Rastrigin function in six dimensions, with about a million local minima."""

    name = "rastrigin"
    parameters = tuple(Parameter(f"x{k}", -5 * 10.0**k, 5 * 10.0**k) for k in range(-3, 3))

    def forward(self, x: Tensor, context: Context) -> Tensor:
        offset = (x - context["centre"]) / x.new_tensor([p.high / 5 for p in self.parameters])
        return torch.cat([offset, 20**0.5 * torch.sin(torch.pi * offset)], 1)

    def draw(self, rng: np.random.Generator) -> Draw:
        centre = self.draw_parameters(rng)
        return Draw(centre, {"centre": centre})


class Beacons(Problem):
    """A position and a clock's offset from five ranges, in float32."""

    name = "beacons"
    parameters = (*(Parameter(axis, -1e3, 1e3) for axis in "xyz"), Parameter("delay", -1e-6, 1e-6))
    tie_atol = 1e-5

    @property
    def dtype(self) -> torch.dtype:
        return torch.float32

    def forward(self, x: Tensor, context: Context) -> Tensor:
        return (x[:, None, :3] - context["beacons"]).norm(dim=2) + 3e8 * x[:, 3:]

    def draw(self, rng: np.random.Generator) -> Draw:
        return Draw(self.draw_parameters(rng), {"beacons": rng.uniform(-1e3, 1e3, (5, 3))})


class RobustPeak(_Noisy):
    """One narrow peak under a Cauchy loss, so there are no residuals to exploit."""

    name = "robust-peak"
    parameters = (
        Parameter("height", 0.5, 2),
        Parameter("centre", 0.05, 0.95),
        Parameter("width", 0.01, 0.05),
    )

    def forward(self, x: Tensor, context: Context) -> Tensor:
        height, centre, width = _columns(x)
        return height * torch.exp(-0.5 * ((_times(x) - centre) / width) ** 2)

    def loss(self, output: Tensor, target: Tensor) -> Tensor:
        return torch.log1p(((output - target) / 0.2) ** 2).sum(1)
