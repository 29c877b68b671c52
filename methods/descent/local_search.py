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
            gap = descents.loss - to_numpy(task.best_loss)[descents.index]
            too_slow = gap > patience * (before - descents.loss)
            descents.running = descents.running[~too_slow[descents.running]]
            if not len(descents.running):
                break

    return run_in_blocks(scaled, u, index, run)


def polish(scaled: ScaledTask) -> None:
    """Descend to full precision from the best point of each example that is not fitted to rounding."""
    index = inexact_examples(scaled)
    converge(scaled, scaled.incumbents(index), index)


def inexact_examples(scaled: ScaledTask) -> np.ndarray:
    """Return the examples whose best residual is not zero to rounding. With any other loss, return all."""
    task = scaled.task
    energy = np.square(to_numpy(task.target)).reshape(task.n, -1).sum(1)
    return np.flatnonzero(to_numpy(task.best_loss) > (scaled.eps**1.25 * energy if task.least_squares else -np.inf))


def repeated_to_fill_a_batch(scaled: ScaledTask, index: np.ndarray) -> np.ndarray:
    """Repeat a few examples up to `MIN_BATCH`, as far as the calls that are left still allow many rounds."""
    affordable = scaled.task.calls_left / (200 * scaled.task.d)
    return np.tile(index, max(1, int(min(MIN_BATCH, affordable) / len(index))))
