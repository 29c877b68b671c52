"""The change of variables between physical parameters x and scaled parameters u."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

LOGARITHMIC_RATIO = 100
"""A positive range whose ends differ by more than this factor is searched on a logarithmic axis."""


def spans_decades(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return (low > 0) & (high > LOGARITHMIC_RATIO * low)


@dataclass(frozen=True)
class Transform:
    """The map x = g(origin + extent u), for each parameter on its own.

    g is exp where `logarithmic` is set, z -> threshold sinh(z) where `threshold` is positive, and otherwise the
    identity. Such an asinh axis is linear below its threshold and logarithmic above it, for both signs.
    """

    origin: Any = 0.0
    extent: Any = 1.0
    logarithmic: Any = None
    threshold: Any = None

    def normalised(self, low: np.ndarray, high: np.ndarray) -> "Transform":
        """Return the transform with the same g that maps [0, 1] to [low, high]."""
        origin = self._inverse_of_g(low)
        return replace(self, origin=origin, extent=self._inverse_of_g(high) - origin)

    def to_scaled(self, x: np.ndarray) -> np.ndarray:
        return (self._inverse_of_g(x) - self.origin) / self.extent

    def to_physical(self, u: Any) -> Any:
        """Return x. If u and the fields are tensors, it is differentiable."""
        library: Any = torch if isinstance(u, torch.Tensor) else np
        x = self.origin + self.extent * u
        if self.logarithmic is not None and self.logarithmic.any():
            x = library.where(self.logarithmic, library.exp(x), x)
        if self.threshold is not None:
            asinh = self.threshold > 0
            # The inner selection keeps an overflow on a linear axis out of the gradient.
            x = library.where(asinh, self.threshold * library.sinh(library.where(asinh, x, 0)), x)
        return x

    def _inverse_of_g(self, x: np.ndarray) -> np.ndarray:
        if self.logarithmic is not None:
            x = np.where(self.logarithmic, np.log(np.maximum(x, np.finfo(float).tiny)), x)
        if self.threshold is not None:
            x = np.where(self.threshold > 0, np.arcsinh(x / self.threshold), x)
        return x
