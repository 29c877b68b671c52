"""The experiments behind the paper's theory, which measure how often a joint gradient points towards the optimum.

Example i has the loss |x - x_i*| - sum_j A_ij cos(omega_ij x + phi_ij). Its noise is scaled so that the
signal-to-noise ratio 1 / |A_i omega_i| is the same for all examples, as both of the paper's theorems assume.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from problems.support.seeds import derive_seed

SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256)
TERMS = 64
"""An example has this many Fourier terms. The closed forms take their sum as normal, and err by up to 0.06 / TERMS."""
SHARED_SNR = 0.1
SINE_SNR = 0.5
POINTS = 16
"""Each landscape of the shared optimum is probed at this many random points."""
WIDTHS = (1, 64, 64, 1)
LEARNING_RATE = 1e-6
"""The rate is so small that a step has only the first-order effect that the theory describes."""

Layers = list[Tensor]
"""This holds one network per seed, as weights (seeds, inputs, outputs) and biases (seeds, 1, outputs), in turn."""

REDUCTIONS: dict[str, Callable[[Tensor], Tensor]] = {"sum": lambda gradient: gradient, "vote": torch.sign}
"""Each function maps an example's gradient to its contribution to the joint gradient."""


class Alignment(NamedTuple):
    experiment: str
    reduction: str
    snr: float
    """The signal-to-noise ratio is infinite where there is no noise."""
    n: int
    seed: int
    aligned: float
    """This is the fraction of updates that go towards the optimum. An update of zero counts as half."""


@dataclass(frozen=True)
class Noise:
    """The Fourier terms of the examples' losses. Each field has the shape (seeds, examples, TERMS)."""

    amplitude: Tensor
    frequency: Tensor
    phase: Tensor

    def gradient(self, x: Tensor) -> Tensor:
        """Return the noise's derivative at x, which is (seeds, examples) or broadcasts to that."""
        return (self.amplitude * self.frequency * torch.sin(self.frequency * x[..., None] + self.phase)).sum(-1)


def measure(seeds: Sequence[int]) -> list[Alignment]:
    """Run all experiments at all sizes. A seed's rows do not depend on the other seeds."""
    return [
        *shared_optimum(seeds),
        *network_step("linear", seeds, lambda gamma: 10 * gamma, extent=1, snr=math.inf),
        *network_step("sine", seeds, _sine, extent=2, snr=math.inf),
        *network_step("noisy-sine", seeds, _sine, extent=2, snr=SINE_SNR),
    ]


def shared_optimum(seeds: Sequence[int]) -> Iterator[Alignment]:
    """Measure the alignment when all examples have x* = 0 and share one x."""
    noise = draw_noise(seeds, SHARED_SNR)
    points = _uniform(seeds, "points", -10, 10, POINTS, 1)
    # Signs are flipped so that positive means towards the optimum: (seeds, POINTS, examples).
    gradients = torch.stack([1 + x.sign() * noise.gradient(x) for x in points.unbind(1)], 1)
    for reduction, contribution in REDUCTIONS.items():
        joint = contribution(gradients).cumsum(-1)
        for n in SIZES:
            for seed, share in zip(seeds, _share_positive(joint[..., n - 1]), strict=True):
                yield Alignment("shared", reduction, SHARED_SNR, n, seed, share)


def network_step(
    experiment: str, seeds: Sequence[int], optimum: Callable[[Tensor], Tensor], extent: float, snr: float
) -> Iterator[Alignment]:
    """Measure the alignment of one gradient step of a new network that maps gamma in [-extent, extent] to x."""
    layers = draw_networks(seeds)
    gamma = extent * _uniform(seeds, "gamma", -1, 1, max(SIZES))
    x = predict(layers, gamma)
    signal = torch.sign(x - optimum(gamma))
    gradient = signal if math.isinf(snr) else signal + draw_noise(seeds, snr).gradient(x)
    # Without noise every gradient is +-1, so the vote is the sum.
    for reduction in ["sum"] if math.isinf(snr) else REDUCTIONS:
        for n in SIZES:
            moved = response(layers, gamma[:, :n], REDUCTIONS[reduction](gradient[:, :n]))
            for seed, share in zip(seeds, _share_positive(-moved * signal[:, :n]), strict=True):
                yield Alignment(experiment, reduction, snr, n, seed, share)


def draw_noise(seeds: Sequence[int], snr: float) -> Noise:
    shape = (max(SIZES), TERMS)
    frequency = _uniform(seeds, "frequency", 1, 20, *shape)
    # The terms have similar slopes, so that none of them dominates the gradient.
    slope = _uniform(seeds, "slope", 0.5, 1.5, *shape)
    slope /= snr * slope.norm(dim=-1, keepdim=True)
    return Noise(slope / frequency, frequency, _uniform(seeds, "phase", 0, 2 * math.pi, *shape))


def draw_networks(seeds: Sequence[int]) -> Layers:
    """Draw one network per seed, with the initialisation of torch.nn.Linear."""
    return [
        _uniform(seeds, f"{kind} {depth}", -1, 1, rows, outputs) / math.sqrt(inputs)
        for depth, (inputs, outputs) in enumerate(pairwise(WIDTHS))
        for kind, rows in (("weight", inputs), ("bias", 1))
    ]


def predict(layers: Layers, gamma: Tensor) -> Tensor:
    values = gamma[..., None]
    for depth, (weight, bias) in enumerate(zip(layers[::2], layers[1::2], strict=True)):
        values = torch.baddbmm(bias, values.relu() if depth else values, weight)
    return values[..., 0]


def response(layers: Layers, gamma: Tensor, gradient: Tensor) -> Tensor:
    """Return how far one step moves each prediction, given each example's dL/dx."""
    tensors = [tensor.detach().requires_grad_() for tensor in layers]
    before = predict(tensors, gamma)
    slopes = torch.autograd.grad(before, tensors, gradient)
    with torch.no_grad():
        stepped = [tensor - LEARNING_RATE * slope for tensor, slope in zip(tensors, slopes, strict=True)]
        return predict(stepped, gamma) - before


def _sine(gamma: Tensor) -> Tensor:
    return torch.sin(2 * gamma)


def _share_positive(values: Tensor) -> list[float]:
    return ((1 + values.sign()) / 2).mean(-1).tolist()


def _uniform(seeds: Sequence[int], stream: str, low: float, high: float, *shape: int) -> Tensor:
    generators = (np.random.default_rng(derive_seed("alignment", stream, seed)) for seed in seeds)
    return torch.from_numpy(np.stack([generator.uniform(low, high, shape) for generator in generators]))
