"""A simulator's constants as tensors. Copies on a GPU are cached, because each upload synchronises with the host."""

from functools import lru_cache

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor


def constant(values: ArrayLike, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return `values` on the device of `like`, by default also in its type. The result must not be written to."""
    array = np.asarray(values)
    if like.is_cpu:
        return torch.tensor(array, dtype=dtype or like.dtype, device="cpu")
    return _uploaded(array.tobytes(), array.dtype, array.shape, dtype or like.dtype, like.device)


@lru_cache(maxsize=128)
def _uploaded(
    data: bytes, stored: np.dtype, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    with torch.inference_mode(False):  # a cached inference tensor would break autograd in later calls
        return torch.tensor(np.frombuffer(data, stored).reshape(shape), dtype=dtype, device="cpu").to(device)
