"""Testing minima by descents from far apart. These only judge a fit, and never change its answer."""

import math
from contextlib import suppress

import numpy as np
import torch

from methods.descent.descend import descend
from methods.descent.transform import Transform, spans_decades
from methods.fitting.reparameterisation import Reparameterisation, scale_for
from methods.fitting.search_ranges import ranges_around
from methods.fitting.state import FitState
from methods.machinery.meter import OutOfCalls, to_numpy

DESCENTS_PER_ROUND, ROUNDS, MAX_STEPS = 4, 2, 40
AGREEMENTS = 2
"""A minimum is confirmed if this many descents end at its loss, and none ends lower."""
SAMPLE_SIZE = 32
"""Of a larger set, a random sample of this size is tested first."""
MAX_EXTRA_SHARE = 0.25
"""Without a budget, the examples outside the sample get at most this share of the calls that the fit took."""


def compare_with_descents(fit: FitState, rows: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Test these examples. Return two flags for every example: whether descents agree, and whether one ended lower."""
    agreements, lower = np.zeros(len(fit.x), int), np.zeros(len(fit.x), bool)
    if not len(rows):
        return lower.copy(), lower
    rng, fit_calls = np.random.default_rng(seed % 2**64), fit.model.calls

    def test(batch: np.ndarray, call_limit: float) -> np.ndarray:
        undecided = batch
        for _ in range(ROUNDS):
            if len(undecided) and fit.model.calls < call_limit:
                excess = _descents(fit, undecided, rng, call_limit) - fit.loss[undecided]
                tolerance = _tolerance(fit, undecided)
                agreements[undecided] += (np.abs(excess) <= tolerance).sum(0)
                lower[undecided] |= (excess < -tolerance).any(0)
            undecided = undecided[(agreements[undecided] < AGREEMENTS) & ~lower[undecided] & agreements[batch].any()]
        return batch[(agreements[batch] >= AGREEMENTS) & ~lower[batch]]

    sample, rest = np.split(rng.permutation(rows), [SAMPLE_SIZE])
    confirmed = test(sample, fit.last_call)
    if len(rest) and len(confirmed) >= 0.9 * len(sample):
        typical = _are_like(fit, rest, confirmed, sample[lower[sample]])
        agreements[rest[typical]], rest = AGREEMENTS, rest[~typical]
    if len(confirmed):
        call_limit = fit.last_call if math.isfinite(fit.last_call) else fit.model.calls + MAX_EXTRA_SHARE * fit_calls
        size = SAMPLE_SIZE
        while len(rest) and fit.model.calls < call_limit:
            test(rest[:size], call_limit)
            rest, size = rest[size:], min(2 * size, 16 * SAMPLE_SIZE)
    return (agreements >= AGREEMENTS) & ~lower, lower


def _are_like(fit: FitState, rows: np.ndarray, confirmed: np.ndarray, refuted: np.ndarray) -> np.ndarray:
    """Flag the examples that fit as well as the confirmed ones, and clearly better than any that was refuted."""
    misfit = fit.loss / fit.data.centred_norms**2 if fit.model.loss is None else fit.loss - fit.loss[confirmed].min()
    limit = min(2 * misfit[confirmed].max(), misfit[refuted].min(initial=np.inf) / 2)
    return misfit[rows] <= limit


def _tolerance(fit: FitState, rows: np.ndarray) -> np.ndarray:
    """Return by how much the losses of two descents to one minimum may differ: about a third of a standard error."""
    loss, linear = fit.loss[rows], fit.linear.rows(rows)
    if fit.model.loss is not None:
        return fit.model.eps**0.3 * np.abs(loss) + 1e-9
    samples = fit.data.samples[rows]
    return np.minimum(0.1 / samples, 1e-3) * loss + 16 * linear.noise * linear.residual_norms / np.sqrt(samples)


def _descents(fit: FitState, rows: np.ndarray, rng: np.random.Generator, call_limit: float) -> np.ndarray:
    """Return the losses (DESCENTS_PER_ROUND, k) at which descents from a Latin hypercube of starts end."""
    data, ranges = fit.data.rows(rows), ranges_around(fit.box.rows(rows), fit.x[rows])
    data_scale = scale_for(data.norms / np.sqrt(data.samples)) if fit.model.loss is None else np.ones(1)
    scaled = Reparameterisation(fit.model, data, ranges, data_scale, confined=True)
    shape = (DESCENTS_PER_ROUND, *fit.x[rows].shape)
    unit = (rng.random(shape).argsort(0) + rng.random(shape)) / DESCENTS_PER_ROUND
    transform = Transform(logarithmic=spans_decades(ranges.low, ranges.high)).normalised(ranges.low, ranges.high)
    starts = scaled.to_scaled(transform.to_physical(unit)).reshape(-1, scaled.dimensions)

    task, calls = scaled.task(0), call_limit - fit.model.calls
    scaled.limit(calls, 1 if fit.model.differentiable else 1 + task.d)
    losses = np.full(len(starts), np.inf)
    with suppress(OutOfCalls), torch.enable_grad(), task.limit(calls):
        losses = to_numpy(descend(task, starts, np.tile(np.arange(len(rows)), shape[0]), MAX_STEPS).loss)
    return losses.reshape(shape[:2]) * data_scale**2
