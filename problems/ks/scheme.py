"""The definition of the ks simulation: pseudo-spectral in space, exponential RK2 in time, in plain torch.

With v the spectrum of u, L = k^2 - k^4 and N(v) the spectrum of alpha G - beta (u^2 / 2)_x, a step of
Cox and Matthews' ETD2RK is

    a = exp(L dt) v + phi1 N(v),    v' = a + phi2 (N(a) - N(v)).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy.special import exprel
from torch import Tensor

from problems.support.constants import constant

POINTS = 128


@dataclass(frozen=True, eq=False)
class Scheme:
    """The coefficients of a run. Each array has one entry per mode of the real Fourier transform."""

    steps: int
    growth: np.ndarray  # exp(L dt)
    phi1: np.ndarray  # (exp(L dt) - 1) / L
    phi2: np.ndarray  # (exp(L dt) - 1 - L dt) / (L^2 dt)
    advection: np.ndarray  # the factor from the spectrum of u^2 to that of -u u_x
    forcing: np.ndarray  # the spectrum of G


def wavenumbers(domain_extent: float, per_cycle: float) -> np.ndarray:
    return per_cycle * np.arange(POINTS // 2 + 1) / domain_extent


@lru_cache(maxsize=16)
def discretise(domain_extent: float, duration: float, steps: int, per_cycle: float, offset: float) -> Scheme:
    """Mode m has the wavenumber `per_cycle` m / `domain_extent`. G is sampled `offset` of a cell past each node."""
    dt = duration / steps
    k = wavenumbers(domain_extent, per_cycle)
    z = (k**2 - k**4) * dt
    # The closed form of phi2 cancels near z = 0, where its series takes over.
    small = np.abs(z) < 1e-2
    series = 1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z * (1 / 720 + z / 5040))))
    phi2 = dt * np.where(small, series, (exprel(z) - 1) / np.where(small, 1, z))
    advection = -0.5j * k
    advection[-1] = 0  # the highest mode's derivative vanishes at every grid point
    x = domain_extent * (np.arange(POINTS) + offset) / POINTS
    forcing = 0.1 * np.cos(x) - 0.01 * np.cos(x / 16) * (1 - 2 * np.sin(x / 16))
    return Scheme(steps, np.exp(z), dt * exprel(z), phi2, advection, np.fft.rfft(forcing))


def simulate(scheme: Scheme, x: Tensor, initial: Tensor) -> Tensor:
    """Return the final state (n, POINTS) for the parameters x = (alpha, beta), (n, 2), on any device."""
    growth, phi1, phi2, advection, forcing = (
        constant(values, x, torch.complex128 if np.iscomplexobj(values) else torch.float64)
        for values in (scheme.growth, scheme.phi1, scheme.phi2, scheme.advection, scheme.forcing)
    )
    forcing, advection = x[:, :1] * forcing, x[:, 1:] * advection

    def tendency(spectrum: Tensor) -> Tensor:
        return forcing + advection * torch.fft.rfft(torch.fft.irfft(spectrum, POINTS).square())

    spectrum = torch.fft.rfft(initial)
    for _ in range(scheme.steps):
        first = tendency(spectrum)
        predicted = growth * spectrum + phi1 * first
        spectrum = predicted + phi2 * (tendency(predicted) - first)
    return torch.fft.irfft(spectrum, POINTS)
