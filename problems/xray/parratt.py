"""The X-ray reflectivity of rough layers, by the recursion of Parratt (1954) with the factors of Nevot and Croce."""

import math

import torch
from torch import Tensor


def reflectivity(q: Tensor, thickness: Tensor, roughness: Tensor, density: Tensor, absorption: Tensor) -> Tensor:
    """Return |r|^2, (n, m), for L layers between the air and a substrate.

    The media are numbered from the air, whose density is 0. The recursion runs from the substrate outwards::

        k_j = sqrt((q / 2)^2 - 4 pi 1e-6 density_j (1 - i absorption_j))
        c_j = (k_j - k_(j+1)) / (k_j + k_(j+1)) exp(-2 k_j k_(j+1) roughness_j^2)
        r <- r exp(2 i k_(j+1) thickness_(j+1)),    r <- (c_j + r) / (1 + c_j r)

    Parameters
    ----------
    q : Tensor, shape (n, m) or (1, m)
        The momentum transfer, per angstrom.
    thickness : Tensor, shape (n, L)
        The layers' thicknesses, in angstrom.
    roughness : Tensor, shape (n, L + 1)
        The roughness of the top of each layer and of the substrate, in angstrom.
    density, absorption : Tensor, shape (n, L + 1)
        Their scattering length densities, in 1e-6 per square angstrom, and the ratios of absorption to those.
    """
    potential = 4e-6 * math.pi * torch.complex(density, -density * absorption)
    k = [(q / 2).to(potential.dtype), *torch.sqrt((q / 2).square() - potential.T[:, :, None])]

    def fresnel(j: int) -> Tensor:
        return (k[j] - k[j + 1]) / (k[j] + k[j + 1]) * torch.exp(k[j] * k[j + 1] * (-2 * roughness[:, j, None] ** 2))

    r = fresnel(thickness.shape[1])
    for j in reversed(range(thickness.shape[1])):
        c, r = fresnel(j), r * torch.exp(k[j + 1] * (2j * thickness[:, j, None]))
        r = (c + r) / (1 + c * r)
    return r.real.square() + r.imag.square()
