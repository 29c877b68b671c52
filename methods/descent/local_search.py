"""The steps that every multistart search takes: short descents that are pruned, and a last one to full precision."""

import math

import numpy as np

from methods.descent.scaled_task import ScaledTask
from methods.descent.trust_region import Descents, Endpoints, converge, run_in_blocks
from methods.machinery.meter import to_numpy

TOLERANCE = 0.015
"""A descent stops once it predicts a reduction under this share of its loss, which is enough to rank the minima."""
PATIENCE = 2.0
"""A descent is abandoned if, at its present rate, it needs more intervals than this to reach the best loss."""
POLISHING_SHARE = 0.03
"""A search keeps this share of its calls for `polish`."""
MIN_BATCH = 64
"""A round has at least this many descents if the calls allow it, since a small batch is slow per call."""


def pruned_descents(
    scaled: ScaledTask, u: np.ndarray, index: np.ndarray, *, gauss_newton: bool, patience: float = PATIENCE
) -> Endpoints:
    """Descend within the ranges from row k of u on example index[k], and abandon the descents that are too slow."""
    task = scaled.task
    interval = 3 + task.d // 3

    def run(descents: Descents) -> None:
        descents.set_objective()
        for _ in range(math.ceil((30 + 20 * task.d) / interval)):
            before = descents.loss.copy()
            descents.iterate(interval, TOLERANCE, gauss_newton=gauss_newton)
            descents.stop(descents.too_slow(before, to_numpy(task.best_loss)[descents.index], patience))
            if not len(descents.running):
                break

    return run_in_blocks(scaled, u, index, run)


def polish(scaled: ScaledTask) -> None:
    """Descend to full precision from the best point of each example that is not fitted to rounding."""
    index = inexact_examples(scaled)
    converge(scaled, scaled.incumbents(index), index)


def inexact_examples(scaled: ScaledTask) -> np.ndarray:
    """Return the examples whose best residual is not zero to rounding. With any other loss, return all."""
    return np.flatnonzero(to_numpy(scaled.task.best_loss) > exact_loss(scaled))


def exact_loss(scaled: ScaledTask, largest_scale: np.ndarray | float = np.inf) -> np.ndarray:
    """Return for each example the loss below which its residual is only rounding, or -inf with any other loss.

    Rounding is judged against the target's sum of squares, or `largest_scale` if that is smaller or the target is zero.
    """
    task = scaled.task
    if not task.least_squares:
        return np.full(task.n, -np.inf)
    energy = np.square(to_numpy(task.target)).reshape(task.n, -1).sum(1)
    scale = np.where(energy > 0, np.minimum(energy, largest_scale), np.nan_to_num(largest_scale, posinf=0))
    return scaled.eps**1.25 * scale


def jittered(rng: np.random.Generator, u: np.ndarray, smallest: float, largest: float) -> np.ndarray:
    """Add Gaussian noise to each row, with a deviation that is log-uniform between these two."""
    deviation = np.exp(rng.uniform(np.log(smallest), np.log(largest), (len(u), 1)))
    return u + deviation * rng.normal(size=u.shape)


def neighbouring(rng: np.random.Generator, count: int, d: int, most: int) -> np.ndarray:
    """Return masks (count, d), each of a random cyclic run of up to `most` parameters."""
    return (np.arange(d) - rng.integers(d, size=(count, 1))) % d < rng.integers(1, most + 1, (count, 1))


def repeated_to_fill_a_batch(scaled: ScaledTask, index: np.ndarray) -> np.ndarray:
    """Repeat a few examples up to `MIN_BATCH`, as far as the calls that are left still allow many rounds."""
    affordable = scaled.task.calls_left / (200 * scaled.task.d)
    return np.tile(index, max(1, int(min(MIN_BATCH, affordable) / len(index))))
