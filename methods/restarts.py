"""The refinement `restarts`: monotonic basin hopping from each example's best point, until the budget ends.

It is the same search for every method and every problem. It learns nothing, and uses nothing of one example for
another. So a method ranks above `bfgs` with restarts only by what it adds to plain search.
"""

import math

import numpy as np
from torch import Tensor

from methods.descent.local_search import (
    POLISHING_SHARE,
    inexact_examples,
    jittered,
    neighbouring,
    polish,
    pruned_descents,
    repeated_to_fill_a_batch,
)
from methods.descent.scaled_task import ScaledTask
from methods.machinery.meter import to_numpy
from methods.task import Task

VERSION = 2

JITTER_SHARE, SCAN_SHARE = 0.45, 0.25
"""These shares of the restarts jitter all parameters, and scan a few. The others draw a block of parameters again."""
JITTER_SIZES = (0.04, 0.3)
"""A jitter is Gaussian. Its deviation is log-uniform between these shares of the ranges."""
MAX_SCANNED, SCAN_DRAWS = 3, 24
"""A scan draws up to this many neighbouring parameters this many times, and the descent starts from the best draw."""
MAX_BLOCK, BLOCK_DRAWS = 6, 3
"""A block is the same with more parameters and fewer draws."""


def refine(task: Task, x: Tensor) -> Tensor:
    """Go on from a method's points x (n, d), and return the best points once the calls are used up."""
    with np.errstate(all="ignore"):
        scaled = ScaledTask(task, confined=False)
        with task.limit((1 - POLISHING_SHARE) * task.calls_left):
            start = scaled.to_unit(to_numpy(x)).clip(0, 1)
            pruned_descents(scaled, start, np.arange(task.n), gauss_newton=False, patience=math.inf)
            _basin_hopping(scaled)
        polish(scaled)
        _basin_hopping(scaled)
    return task.best_x


def _basin_hopping(scaled: ScaledTask) -> None:
    while len(index := inexact_examples(scaled)):
        index = repeated_to_fill_a_batch(scaled, index)
        u, kind = scaled.incumbents(index).clip(0, 1), scaled.rng.random(len(index))
        jitter, scan = kind < JITTER_SHARE, kind > 1 - SCAN_SHARE
        block = ~jitter & ~scan
        u[jitter] = jittered(scaled.rng, u[jitter], *JITTER_SIZES).clip(0, 1)
        u[scan] = _redrawn(scaled, u[scan], index[scan], MAX_SCANNED, SCAN_DRAWS)
        u[block] = _redrawn(scaled, u[block], index[block], MAX_BLOCK, BLOCK_DRAWS)
        pruned_descents(scaled, u, index, gauss_newton=False)


def _redrawn(scaled: ScaledTask, u: np.ndarray, index: np.ndarray, most: int, draws: int) -> np.ndarray:
    """Draw up to `most` neighbouring parameters of each point again, `draws` times, and return the best draws."""
    (k, d), rng = u.shape, scaled.rng
    is_redrawn = neighbouring(rng, k, d, most)
    return scaled.best_of(np.where(is_redrawn, rng.random((draws, k, d)), u), index)
