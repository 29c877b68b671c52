"""Four hard problems that are held out from the design of `auto`. Do not tune a method on them.

Each has hidden white noise and hard bounds. Their difficulty was set with `bfgs` and restarts alone, on seeds from 100.
"""

import math
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from jpobench import Draw, Parameter, Problem
from problems.base import Context


@dataclass(frozen=True)
class _Noisy(Problem):
    """A problem with hard bounds, whose target is its output plus white noise of the standard deviation `noise`."""

    solved_by = "truth"
    confine = True
    noise: ClassVar[float]
    outputs: ClassVar[int]

    def draw_context(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {}

    def draw(self, rng: np.random.Generator) -> Draw:
        x, context = self.draw_parameters(rng), self.draw_context(rng)
        return Draw(x, context, hidden={"noise": rng.normal(0, self.noise, self.outputs)})

    def observe(self, x: Tensor, context: Context, hidden: Context) -> Tensor:
        return self.forward(x, context) + hidden["noise"]


SPINS, DELAYS = 7, 48


@dataclass(frozen=True)
class NuclearSpins(_Noisy):
    """Find the hyperfine couplings of seven carbon-13 nuclei in the coherence of a nitrogen-vacancy centre.

    The electron spin is driven by a CPMG sequence of N = 8 pulses, 2 tau apart. Each nucleus has a parallel coupling A
    and a transverse coupling B, in units of its Larmor frequency, and multiplies the coherence by::

        1 - (B / w)^2 (1 - cos(w tau)) (1 - cos(tau)) sin^2(N phi / 2) / (1 + cos(phi))

    Here w^2 = (1 + A)^2 + B^2, and cos(phi) = cos(w tau) cos(tau) - (1 + A) / w sin(w tau) sin(tau). The output is the
    coherence at 48 fixed delays tau. A nucleus gives a comb of dips, whose teeth can be matched to the wrong order or
    to another nucleus. There is no context.
    """

    name = "nuclear-spins"
    parameters = tuple(
        parameter
        for spin in range(1, SPINS + 1)
        for parameter in (Parameter(f"parallel{spin}", -0.5, 0.7), Parameter(f"transverse{spin}", 0.08, 0.4))
    )
    noise = 0.02
    outputs = DELAYS

    def forward(self, x: Tensor, context: Context) -> Tensor:
        tau = torch.linspace(0.8, 18, DELAYS, dtype=x.dtype, device=x.device)
        parallel, transverse = x.reshape(len(x), SPINS, 2, 1).unbind(2)
        frequency = torch.hypot(1 + parallel, transverse)
        angle = frequency * tau
        cos = angle.cos()
        cos_phi = cos * tau.cos() - (1 + parallel) / frequency * tau.sin() * angle.sin()
        # For N = 8, sin^2(N phi / 2) / (1 + cos(phi)) is a polynomial in cos(phi), which has no pole at resonance.
        cubic = cos_phi * (cos_phi * cos_phi - 0.5)
        dip = 64 * (transverse / frequency).square() * (1 - cos) * (1 - cos_phi) * (cubic * cubic)
        return reduce(torch.mul, (1 - (1 - tau.cos()) * dip).unbind(1))


SOURCES, PIXELS = 2, 96


@dataclass(frozen=True)
class Interferogram(_Noisy):
    """Find an inflating and a deflating magma chamber in a wrapped radar interferogram of a volcano.

    Each chamber is a Mogi point source in an elastic half-space. It moves the ground along the line from the source,
    by an amount that falls with the square of the distance. Its unknowns are its position and depth in kilometres, and
    the uplift above it in fringes. The phase is the motion along the line of sight, plus an offset and an orbital ramp.

    The context `pixels` (n, 2, 96) holds the east and north coordinates of the coherent pixels, which differ from scene
    to scene. The output holds the cosine and the sine of the phase there, so whole fringes are ambiguous.
    """

    name = "interferogram"
    parameters = (
        *(
            parameter
            for source, uplift in enumerate([(2.5, 7), (-6, -2)], 1)
            for parameter in (
                Parameter(f"east{source}", -6, 6),
                Parameter(f"north{source}", -6, 6),
                Parameter(f"depth{source}", 2.5, 6),
                Parameter(f"uplift{source}", *uplift),
            )
        ),
        Parameter("ramp_east", -0.05, 0.05),
        Parameter("ramp_north", -0.05, 0.05),
        Parameter("offset", -1, 1),
    )
    noise = 0.2
    outputs = 2 * PIXELS

    def draw_parameters(self, rng: np.random.Generator) -> np.ndarray:
        x = super().draw_parameters(rng)
        x[-1] /= 2  # the range holds two fringes, so that a descent can cross the cut
        return x

    def draw_context(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {"pixels": rng.uniform(-10, 10, (2, PIXELS))}

    def forward(self, x: Tensor, context: Context) -> Tensor:
        pixels = context["pixels"]
        east, north, depth, uplift = x[:, :-3].reshape(len(x), SOURCES, 4, 1).unbind(2)
        east, north = pixels[:, :1] - east, pixels[:, 1:] - north
        inverse_distance = (east.square() + north.square() + depth.square()).rsqrt()
        along_sight = -0.6 * east - 0.11 * north + 0.79 * depth
        motion = (uplift * depth.square() * along_sight * inverse_distance**3).sum(1)
        phase = 2 * math.pi * (motion + (x[:, -3:-1, None] * pixels).sum(1) + x[:, -1:])
        return torch.cat([phase.cos(), phase.sin()], 1)


TORSIONS, MEDIA = 10, 3
BEND = math.pi - math.acos(-1 / 3)
"""The angle by which a chain of tetrahedral atoms turns at each atom."""


@dataclass(frozen=True)
class ChainTorsions(_Noisy):
    """Find the torsion angles of a chain molecule from its residual dipolar couplings.

    The backbone atoms are tetrahedral, and the first is fixed. Each torsion turns the whole rest of the chain about its
    bond. The coupling of a bond with the unit vector v is v' S v, where S is the alignment tensor of the medium. The
    output holds the couplings of each atom's next backbone bond and of one of its C-H bonds, in each of three media.

    The context `alignment` (n, 3, 3, 3) holds the tensors, which are symmetric and traceless, and have unit norm. A
    coupling does not change if its bond is reversed, and an error in one torsion misplaces all later bonds.
    """

    name = "chain-torsions"
    parameters = tuple(Parameter(f"torsion{bond}", -1.5 * math.pi, 1.5 * math.pi) for bond in range(1, TORSIONS + 1))
    noise = 0.03
    outputs = 2 * TORSIONS * MEDIA

    def draw_parameters(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(-math.pi, math.pi, TORSIONS)  # the ranges are wider, so that a descent can cross pi

    def draw_context(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        tensors = rng.normal(size=(MEDIA, 3, 3))
        tensors = tensors + tensors.transpose(0, 2, 1)
        tensors -= np.trace(tensors, axis1=1, axis2=2)[:, None, None] * np.eye(3) / 3
        return {"alignment": tensors / np.linalg.norm(tensors, axis=(1, 2), keepdims=True)}

    def forward(self, x: Tensor, context: Context) -> Tensor:
        axis, normal, binormal = torch.eye(3).to(x)[:, :, None].expand(3, 3, len(x))
        cos_bend, sin_bend = math.cos(BEND), math.sin(BEND)
        bonds = []
        for cos, sin in zip(x.T.cos(), x.T.sin(), strict=True):
            normal, binormal = cos * normal + sin * binormal, cos * binormal - sin * normal
            bonds.append(cos_bend * axis + sin_bend * (math.sqrt(0.75) * binormal - 0.5 * normal))
            axis, normal = cos_bend * axis + sin_bend * normal, cos_bend * normal - sin_bend * axis
            bonds.append(axis)
        v = torch.stack(bonds).permute(2, 1, 0).contiguous()
        return (context["alignment"].flatten(2) @ (v[:, :, None] * v[:, None]).flatten(1, 2)).flatten(1)


PLACES = 128


@dataclass(frozen=True)
class GridCell(_Noisy):
    """Find the lattice of an entorhinal grid cell in its firing rates across a square arena.

    Three plane waves, 60 degrees apart, give a hexagonal lattice of firing fields. The lattice has a spacing and an
    orientation, and is stretched and sheared. Its two phases, in cycles, say where the fields lie. The rate is::

        baseline + peak exp(sharpness (cos(a) + cos(b) + cos(a - b) - 3))

    Here a and b are the phases of the first two waves at the animal's place. The context `places` (n, 2, 128) holds the
    visited places in metres, which differ from cell to cell. The output is the rate at each. A false lattice can match
    some fields and miss the rest.
    """

    name = "grid-cell"
    parameters = (
        Parameter("spacing", 0.25, 0.6),
        Parameter("orientation", -math.pi / 4, math.pi / 4),
        Parameter("stretch", -0.15, 0.15),
        Parameter("shear", -0.15, 0.15),
        Parameter("phase1", -1, 1),
        Parameter("phase2", -1, 1),
        Parameter("sharpness", 0.5, 1.2),
        Parameter("peak", 0.7, 1.5),
        Parameter("baseline", 0, 0.2),
    )
    noise = 0.08
    outputs = PLACES

    def draw_parameters(self, rng: np.random.Generator) -> np.ndarray:
        x = super().draw_parameters(rng)
        x[1] *= 2 / 3  # the angle and the phases span one period, and their ranges more
        x[4:6] /= 2
        return x

    def draw_context(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {"places": rng.uniform(-1, 1, (2, PLACES))}

    def forward(self, x: Tensor, context: Context) -> Tensor:
        spacing, orientation, stretch, shear, phase1, phase2, sharpness, peak, baseline = x[:, :, None].unbind(1)
        east, north = context["places"].unbind(1)

        def wave(direction: Tensor, phase: Tensor) -> Tensor:
            cos, sin = direction.cos(), direction.sin()
            along = ((1 + stretch) * cos + shear * sin) * east + (shear * cos + (1 - stretch) * sin) * north
            return 2 * math.pi * (2 / math.sqrt(3) / spacing * along - phase)

        a, b = wave(orientation, phase1), wave(orientation + math.pi / 3, phase2)
        return baseline + peak * torch.exp(sharpness * (a.cos() + b.cos() + (a - b).cos() - 3))
