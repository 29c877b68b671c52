"""Ten hard problems of unlike kinds, on which `auto` was developed, as a plug-in.

Run them with `jpobench run benchmarks/development.yaml`. All have hidden white noise, unless they say otherwise.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from jpobench import Draw, Parameter, Problem
from problems import Context


def _grid(x: Tensor, count: int, end: float = 1.0) -> Tensor:
    return torch.linspace(0, end, count, dtype=x.dtype, device=x.device)


def _repeated(count: int, **ranges: tuple[float, float]) -> tuple[Parameter, ...]:
    """Return the parameters of `count` like terms, term by term."""
    return tuple(Parameter(f"{name}{k}", *ends) for k in range(count) for name, ends in ranges.items())


@cache
def _normal(*shape: int) -> Tensor:
    return torch.tensor(np.random.default_rng(0).normal(size=shape))


@dataclass(frozen=True)
class _Noisy(Problem):
    solved_by = "truth"
    noise: ClassVar[float]
    samples: ClassVar[int]

    def known(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {}

    def draw(self, rng: np.random.Generator) -> Draw:
        return Draw(self.draw_parameters(rng), self.known(rng), {"noise": rng.normal(0, self.noise, self.samples)})

    def observe(self, x: Tensor, context: Context, hidden: Context) -> Tensor:
        return self.forward(x, context) + hidden["noise"]


class DampedTones(_Noisy):
    """Five damped tones. The parameters are ordered by kind, so those of one tone are not neighbours."""

    name = "damped-tones"
    noise, samples = 0.05, 128
    parameters = tuple(
        Parameter(f"{name}{k}", *ends)
        for name, ends in {"amplitude": (0.3, 1.5), "frequency": (2, 60), "phase": (-4, 4), "rate": (0, 3)}.items()
        for k in range(5)
    )

    def forward(self, x: Tensor, context: Context) -> Tensor:
        (amplitude, frequency, phase, rate), t = x.reshape(-1, 4, 5, 1).unbind(1), _grid(x, self.samples)
        return (amplitude * torch.exp(-rate * t) * torch.sin(2 * math.pi * frequency * t + phase)).sum(1)


class Lines(_Noisy):
    """Eight narrow Lorentzian lines on a level, times a gain. The 26 parameters are in a random order."""

    name = "lines"
    noise, samples = 0.02, 160
    _ORDER = np.random.default_rng(0).permutation(26)
    _SORTED = (
        *_repeated(8, height=(0.2, 1.5), centre=(0.03, 0.97), width=(0.004, 0.02)),
        Parameter("level", -0.3, 0.3),
        Parameter("gain", 0.9, 1.1),
    )
    parameters = tuple(map(_SORTED.__getitem__, _ORDER))

    def forward(self, x: Tensor, context: Context) -> Tensor:
        x = x[:, self._ORDER.argsort()]
        height, centre, width = x[:, :24].reshape(-1, 8, 3, 1).unbind(2)
        return x[:, 25:] * ((height / (1 + ((_grid(x, self.samples) - centre) / width) ** 2)).sum(1) + x[:, 24:25])


class Dipoles(_Noisy):
    """The vertical field of four buried magnetic dipoles, at 64 places that differ between examples."""

    name = "dipoles"
    noise, samples = 0.05, 64
    parameters = _repeated(4, x=(-1, 1), y=(-1, 1), depth=(0.2, 0.5), mx=(-1, 1), my=(-1, 1), mz=(-1, 1))

    def known(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {"places": rng.uniform(-1, 1, (2, self.samples))}

    def forward(self, x: Tensor, context: Context) -> Tensor:
        east, north, depth, mx, my, mz = x.reshape(-1, 4, 6, 1).unbind(2)
        dx, dy = context["places"][:, :1] - east, context["places"][:, 1:] - north
        inverse = (dx**2 + dy**2 + depth**2).rsqrt()
        return 0.1 * (inverse**3 * (3 * depth * (mx * dx + my * dy + mz * depth) * inverse**2 - mz)).sum(1)


class Transit(_Noisy):
    """A planet's periodic dips in a light curve, at 150 times that differ between examples."""

    name = "transit"
    noise, samples = 0.15, 150
    parameters = (
        Parameter("frequency", 3, 40),
        Parameter("phase", -0.6, 0.6),
        Parameter("depth", 0.6, 1.5),
        Parameter("width", 0.08, 0.25),
    )

    def known(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {"t": np.sort(rng.uniform(-0.5, 0.5, self.samples))}

    def forward(self, x: Tensor, context: Context) -> Tensor:
        frequency, phase, depth, width = x[:, :, None].unbind(1)
        return -depth * torch.exp(-((torch.sin(math.pi * (frequency * context["t"] + phase)) / width) ** 2))


class FrequencyModulation(Problem):
    """A tone whose phase is modulated twice over, as in FM synthesis. It has no noise."""

    name = "fm-synthesis"
    parameters = _repeated(3, amplitude=(0.5, 2.5), frequency=(0.5, 6.4))

    def forward(self, x: Tensor, context: Context) -> Tensor:
        t, output = _grid(x, 100, 2 * math.pi), 0
        for term in reversed(x.reshape(-1, 3, 2).unbind(1)):
            output = term[:, :1] * torch.sin(term[:, 1:] * t + output)
        return output


class Pendulum(_Noisy):
    """A driven, damped pendulum from an unknown state, which is chaotic for many parameters. Its speed is observed."""

    name = "pendulum"
    noise, samples = 0.05, 40
    parameters = (
        Parameter("stiffness", 0.5, 2),
        Parameter("damping", 0.1, 0.6),
        Parameter("force", 0.8, 1.8),
        Parameter("drive", 0.4, 1.2),
        Parameter("drive_phase", -3.5, 3.5),
        Parameter("angle", -3.5, 3.5),
        Parameter("speed", -2, 2),
    )

    def forward(self, x: Tensor, context: Context) -> Tensor:
        stiffness, damping, force, drive, phase, angle, speed = x.unbind(1)
        dt, path = 0.6, []
        pushes = dt * force * torch.cos(drive * dt * torch.arange(self.samples, device=x.device)[:, None] + phase)
        kept, pull = 1 - dt * damping, dt * stiffness
        for push in pushes:
            speed = kept * speed - pull * torch.sin(angle) + push
            angle = torch.add(angle, speed, alpha=dt)
            path.append(speed)
        return torch.stack(path, 1)


class MapLattice(_Noisy):
    """The initial state of a chaotic ring of 24 coupled logistic maps, from every second site at six steps."""

    name = "map-lattice"
    noise, samples = 0.01, 72
    parameters = tuple(Parameter(f"u{k}", 0.05, 0.95) for k in range(24))

    def forward(self, x: Tensor, context: Context) -> Tensor:
        seen = []
        for _ in range(6):
            seen.append(x[:, ::2])
            mapped = 3.9 * x * (1 - x)
            x = 0.7 * mapped + 0.2 * mapped.roll(1, 1) + 0.1 * mapped.roll(-1, 1)
        return torch.cat(seen, 1)


class PhaseRetrieval(_Noisy):
    """A signal of 100 values from the squares of 260 random projections."""

    name = "phase-retrieval"
    noise, samples = 0.01, 260
    parameters = tuple(Parameter(f"x{k}", -1, 1, start=0.1) for k in range(100))

    def forward(self, x: Tensor, context: Context) -> Tensor:
        return (x @ _normal(100, self.samples).to(x) / 6).square()


class SensorNetwork(_Noisy):
    """The places of 20 sensors in a plane, from 72 distances among them and to four known anchors."""

    name = "sensor-network"
    noise, samples = 0.005, 72
    parameters = _repeated(20, x=(0, 1), y=(0, 1))
    _AMONG_SENSORS = tuple((k, (k + step) % 20) for k in range(20) for step in (1, 2, 5))
    _LINKS = np.array([*_AMONG_SENSORS, *((7 * k % 20, 20 + k % 4) for k in range(12))]).T

    def known(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {"anchors": rng.random((4, 2))}

    def forward(self, x: Tensor, context: Context) -> Tensor:
        places = torch.cat([x.reshape(-1, 20, 2), context["anchors"]], 1)
        return ((places[:, self._LINKS[0]] - places[:, self._LINKS[1]]).square().sum(2) + 1e-6).sqrt()


class SpringChain(_Noisy):
    """Six masses and their springs, from the response of the chain's end at 96 frequencies, on a log scale."""

    name = "spring-chain"
    noise, samples = 0.02, 96
    parameters = _repeated(6, mass=(0.5, 2), spring=(0.5, 2))

    def forward(self, x: Tensor, context: Context) -> Tensor:
        omega = 0.1 + _grid(x, self.samples, 2.9)
        compliance = torch.zeros((), dtype=torch.complex128, device=x.device)
        for term in x.reshape(-1, 6, 2).unbind(1):
            compliance = 1 / (1 / (compliance + 1 / term[:, 1:]) - term[:, :1] * omega**2 + 0.03j * omega)
        return torch.log(compliance.real**2 + compliance.imag**2) / 2
