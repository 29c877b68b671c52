"""A simulator's constants as tensors. Each upload makes the host wait for the GPU, so it happens once."""

from functools import lru_cache

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor


def constant(values: ArrayLike, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """On the device of `like` and, unless one is given, of its type. Never write to it."""
    array = np.asarray(values)
    if like.is_cpu:
        return torch.tensor(array, dtype=dtype or like.dtype, device="cpu")
    return _uploaded(array.tobytes(), array.dtype, array.shape, dtype or like.dtype, like.device)


@lru_cache(maxsize=128)
def _uploaded(
    data: bytes, stored: np.dtype, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    with torch.inference_mode(False):  # or a later call could not be differentiated
        return torch.tensor(np.frombuffer(data, stored).reshape(shape), dtype=dtype, device="cpu").to(device)
