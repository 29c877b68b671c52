"""Measuring the noise in a model's own output, such as an ODE solver's, by ECnoise (Moré and Wild, 2011).

The model is simulated at evenly spaced points on a line. Differences of high order remove the smooth part of the output
and leave the noise. They are taken for noise only if two orders give about the same level.
"""

import math

import numpy as np

from methods.fitting.data import norms_of
from methods.fitting.linearisation import Linearisation, reweighted_outputs
from methods.fitting.neighbourhood import Neighbourhood

OFFSETS = np.arange(-3, 4)
ORDERS = (3, 5)
SPACINGS = (1.5, 0.15, 0.002)
"""Neighbouring points are about this many standard errors apart. The next is tried if one shows no noise."""
MAX_SPACING = 0.01
"""They are at most this share of a parameter's scale apart."""


def measure_noise(near: Neighbourhood, linear: Linearisation) -> np.ndarray:
    """Return the norm of the noise in each example's weighted output, (k,), which is zero where none was found."""
    (k, d), (simulate, outputs, *_) = near.x.shape, reweighted_outputs(near)
    deviations = (linear.residual_norms / np.sqrt(near.data.samples))[:, None] / linear.column_norms
    noise, rows = np.zeros(k), np.arange(k)
    for spacing in SPACINGS:
        step = spacing * np.fmin(deviations / math.sqrt(d), MAX_SPACING * near.coarse_scale / SPACINGS[0])
        reach = OFFSETS[-1] * step
        centre = near.x.clip(near.low + reach, near.high - reach)
        line = np.empty((len(OFFSETS), len(rows), outputs.shape[1]))
        for place, offset in enumerate(OFFSETS):
            points = (centre + offset * step).clip(near.low, near.high)[rows]
            # A solver that integrates a whole batch at once has errors that depend on the rows in it.
            for group in np.array_split(np.arange(len(rows)), min(len(rows), 1 + place % 3)):
                line[place, group] = simulate(points[group], rows[group])
        first, low, high = (_level(line, order) for order in (1, *ORDERS))
        # A sharp feature of a smooth model is rough in a few samples, and noise in most of those that change.
        changes = first >= 0.05 * first.max(1, keepdims=True)
        found = (changes & (high > low / 3)).sum(1) > changes.sum(1) / 2
        noise[rows[found]], rows = norms_of(high)[found], rows[~found]
        if not len(rows):
            break
    return noise


def _level(line: np.ndarray, order: int) -> np.ndarray:
    """Return the deviation of white noise that would give these differences along the first axis."""
    return np.sqrt((np.diff(line, order, axis=0) ** 2).mean(0) / math.comb(2 * order, order))
