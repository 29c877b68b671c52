"""Columns of a Jacobian by finite differences, for NumPy arrays and for tensors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch


def difference_quotients(
    function: Callable[[Any], Any], x: Any, axes: Any, moved: Any, steps: Any, base: Any = None
) -> Any:
    """Return (f(x + step e_j) - f(x)) / step for many points and axes j, from one call of `function`.

    The perturbed points equal `moved` where the one-hot mask `axes` is set, and `x` elsewhere. These three broadcast
    against each other, and `steps` and `base` = f(x) against the outputs. If `base` is not given, x must be an array
    of shape (..., 1, d), and is evaluated in the same batch as its perturbed points.
    """
    points = torch.where(axes, moved, x) if isinstance(x, torch.Tensor) else np.where(axes, moved, x)
    if base is not None:
        return (function(points) - base) / steps
    outputs = function(np.concatenate([x, points], -2))
    return (outputs[..., 1:, :] - outputs[..., :1, :]) / steps
