"""The reflection coefficient r of a stack of layers, by Rouard's recursion.

It starts from r = 0, and applies these two steps for each layer from the last to the first:

    r <- r exp(-i w delay),    r <- (contrast + r) / (1 + contrast r)

`delay` is the round-trip time through the layer, and `contrast` the Fresnel coefficient of its top.
"""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

Engine = Literal["fast", "torch"]


class Band(NamedTuple):
    """The angular frequencies first + k step, for k < size. An imaginary part damps late arrivals."""

    first: complex
    step: float
    size: int


def reflection(delay: Tensor, contrast: Tensor, band: Band, engine: Engine, *, power: bool = False) -> Tensor:
    """Return the complex r (n, size), or with `power` its squared magnitude, for float64 tensors (n, layers)."""
    if engine == "fast" and delay.device.type == "cpu":
        from problems.layers import kernel  # numba is loaded only where it is used

        return kernel.reflection(delay, contrast, *band, power)
    w = band.first + band.step * torch.arange(band.size, dtype=delay.dtype, device=delay.device)
    r = w.new_zeros(len(delay), band.size)
    for layer in reversed(range(delay.shape[1])):
        r = r * torch.exp(-1j * w * delay[:, layer, None])
        r = (contrast[:, layer, None] + r) / (1 + contrast[:, layer, None] * r)
    return (r * r.conj()).real if power else r
