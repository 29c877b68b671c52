"""The two formulas that both the harness, while it measures a cell, and the statistics apply."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

MAX_RELATIVE_ATOL = 1e-2
FALLBACK_RELATIVE_ATOL = 1e-9


def effective_atol(atol: ArrayLike, scale: ArrayLike) -> np.ndarray:
    """Return the absolute tolerance for ties, given the `scale` of the losses: their median magnitude at the start.

    A tolerance that is large for this scale would let the start tie with the solution, so a smaller one replaces it.
    """
    atol, scale = np.asarray(atol, dtype=float), np.asarray(scale, dtype=float)
    limit = MAX_RELATIVE_ATOL * scale
    return np.where((limit > 0) & (atol > limit), FALLBACK_RELATIVE_ATOL * scale, atol)


def normalised_rmse(x: Any, truth: Any, low: Any, high: Any) -> Any:
    """Return each example's parameter error: the root mean square of (x - truth) / (high - low).

    The arguments are all NumPy arrays or all tensors. `truth` has shape (n, d), and the result has shape (n,).
    """
    return (((x - truth) / (high - low)) ** 2).mean(1) ** 0.5
