"""Tests of whether a point is a local minimum. They rest on simulations near it, and not on the method's report."""

from typing import NamedTuple

import numpy as np

from methods.fitting.data import Data
from methods.fitting.linearisation import RANK_THRESHOLD, Linearisation
from methods.fitting.neighbourhood import Neighbourhood

STATUSES = ("converged", "at-bound", "out-of-calls", "stuck", "diverged")
CONVERGED, AT_BOUND, OUT_OF_CALLS, STUCK, DIVERGED = STATUSES

NEGLIGIBLE_STEP = 0.01
"""A point is a minimum if the Gauss-Newton step from it is shorter than this many standard errors."""
DAMPINGS = 10.0 ** np.arange(-12, 13, 2)
"""If that step is longer, Levenberg-Marquardt steps with these dampings are tried."""
EXACT_RESIDUAL = 1e-14
"""A residual of this share of the target's variation is zero for every purpose."""


class Verdict(NamedTuple):
    minimum: np.ndarray
    active_bound: np.ndarray
    rank_deficient: np.ndarray
    exact: np.ndarray
    escape: np.ndarray
    """This is a step, (k, d), in the parameters that have no slope but lower the loss. It is zero for most examples."""


class Resolution(NamedTuple):
    """What the model's own noise hides, for each of k examples."""

    residual: np.ndarray
    """This is the norm of a change in the residual."""
    loss: np.ndarray
    """This is a change in the loss."""
    negligible: np.ndarray
    """This is a reduction that the Gauss-Newton step may predict at a minimum."""


def is_success(status: np.ndarray) -> np.ndarray:
    return (status == CONVERGED) | (status == AT_BOUND)


def is_exact(data: Data, loss: np.ndarray, eps: float) -> np.ndarray:
    """Flag the fits whose residual is zero to rounding. They are minima without any further test."""
    return np.sqrt(2 * loss) <= EXACT_RESIDUAL * data.centred_norms + 2 * eps * data.norms


def resolution_of(near: Neighbourhood, linear: Linearisation) -> Resolution:
    eps, samples, residual = near.model.eps, near.data.samples, linear.residual_norms
    noise = 2 * linear.noise + eps * (linear.column_norms * np.abs(near.x)).sum(1)
    # The noise is unrelated to the residual, so only a part of it changes the loss to first order.
    loss = 8 * noise * residual / np.sqrt(samples) + 8 * eps * linear.loss + noise**2 / 2
    variance = 2 * linear.loss / samples
    if near.data.loss is not None:
        variance = np.fmin(variance, near.data.loss.variance(linear.moments, 0, absolute_sigma=False))
    # This is the reduction by a step of NEGLIGIBLE_STEP standard errors.
    statistical = NEGLIGIBLE_STEP**2 * variance / 2
    return Resolution(noise, loss, statistical + np.minimum(loss, 100 * statistical) + noise**2 / 2)


def active_bounds(near: Neighbourhood, linear: Linearisation, negligible: np.ndarray) -> np.ndarray:
    """Flag the parameters, (k, d), that a bound stops before they can reduce the loss by more than `negligible`."""
    gradient = linear.project(linear.r)
    distance = np.where(gradient < 0, near.high - near.x, near.x - near.low)
    scaled_distance = distance * linear.column_norms
    blocked = (scaled_distance < np.abs(gradient)) & (scaled_distance * np.abs(gradient) <= negligible[:, None])
    return blocked & (distance <= near.coarse_scale / 1000)  # on a plateau, a distant bound passes the first test too


def judge_least_squares(near: Neighbourhood, linear: Linearisation) -> Verdict:
    """Test the Gauss-Newton step for being negligible. Where the Jacobian may mislead, trial steps decide."""
    loss, norms, resolution = linear.loss, linear.column_norms, resolution_of(near, linear)
    active = active_bounds(near, linear, resolution.negligible)
    movable = (norms > 0) & ~active
    left, singular, right = linear.svd(movable)
    determined = singular >= RANK_THRESHOLD
    components = linear.project(left) * determined
    predicted_reduction = (components**2).sum(1) / 2
    # An error in the Jacobian turns a part of the residual into a step that is not there.
    spurious = 2 * linear.residual_norms**2 / near.data.samples * np.where(determined, 1 / singular**2, 0).sum(1)
    step = np.einsum("kj,kji->ki", components / np.maximum(singular, RANK_THRESHOLD), right)
    step *= movable / np.where(movable, norms * linear.column_errors, 1)
    inexact = np.isfinite(loss) & ~_is_nearly_exact(near, linear, resolution, predicted_reduction, step)
    minimum = ((predicted_reduction <= resolution.negligible + spurious) | ~inexact) & np.isfinite(loss)

    rows = np.flatnonzero(inexact & ~minimum)
    if len(rows):
        tolerance = 1e-9 * loss[rows] + resolution.loss[rows]
        minimum[rows] = _is_singular_minimum(near, linear.rows(rows), rows, movable[rows], tolerance)

    # A step in the null space reveals a saddle point, such as the one between two equal terms of a sum.
    rank_deficient = inexact & (determined.sum(1) < movable.sum(1))
    rows = np.flatnonzero(minimum & rank_deficient)
    if len(rows):
        # Sum the null vectors, undo the scaling of the columns, and make the largest component one `fine_scale`.
        null = (right * ~determined[:, :, None]).sum(1) * movable / np.where(movable, norms * linear.column_errors, 1)
        null = null[rows] / np.nanmax(np.abs(null / near.fine_scale)[rows], axis=1, keepdims=True)
        steps = null[:, None] * np.array([0.1, -0.1, 0.01, -0.01])[:, None]
        lower = loss - resolution.negligible - resolution.loss
        minimum[rows] = ~(near.losses(steps, rows) < lower[rows, None]).any(1)

    # A zero column is harmless if the loss rises around x, or if the model does not use that parameter at all.
    flat = near.free & (norms == 0) & inexact[:, None]
    (rows, axes), escape = np.nonzero(flat & minimum[:, None]), np.zeros_like(near.x)
    if len(rows):
        rises, on_bound, escape[rows, axes] = _probe_each_side(near, rows, axes, loss[rows], resolution.loss[rows])
        flat[rows, axes], active[rows, axes] = ~rises, rises & on_bound
    minimum &= ~escape.any(1)
    minimum &= ~_is_on_a_plateau(near, flat & minimum[:, None], loss, resolution.loss)
    return Verdict(minimum, np.asarray(active.any(1)), rank_deficient | flat.any(1), minimum & ~inexact, escape)


def _is_nearly_exact(
    near: Neighbourhood, linear: Linearisation, resolution: Resolution, reduction: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """Flag the fits to data without noise that lack only their last digits. Those have no standard error to go by.

    A small residual is not enough, because noise or a whole feature may be small beside a steep baseline.
    """
    data, residual = near.data, linear.residual_norms
    output_scale = (linear.column_norms * np.maximum(np.abs(near.x), near.magnitude)).sum(1)
    is_small = residual <= near.model.eps**0.5 * np.where(data.norms > 0, data.centred_norms, output_scale)
    is_noise_free = residual**2 - 2 * reduction <= (1e-2 * residual + 4 * resolution.residual) ** 2
    is_close = (np.abs(step) <= 1e-3 * near.coarse_scale).all(1)
    return (is_small & is_noise_free & is_close) | (residual <= resolution.residual)


def _is_singular_minimum(
    near: Neighbourhood, linear: Linearisation, rows: np.ndarray, movable: np.ndarray, tolerance: np.ndarray
) -> np.ndarray:
    """Flag the points from which no damped step reduces the loss, while short steps raise it in both directions.

    This accepts a minimum at which the Jacobian is singular, so that the Gauss-Newton step is long.
    """
    steps = linear.damped_steps(movable, DAMPINGS)
    # A single step refutes most points, which saves the calls for the other steps.
    minimum = ~(near.losses(steps[:, DAMPINGS == 1], rows)[:, 0] < linear.loss - tolerance)
    steps, tolerance, short = steps[minimum], tolerance[minimum, None], DAMPINGS > 1
    rise = near.losses(np.hstack([steps, -steps[:, short]]), rows[minimum]) - linear.loss[minimum, None]
    forward, backward = rise[:, : len(DAMPINGS)][:, short], rise[:, len(DAMPINGS) :]
    minimum[minimum] = ~(rise < -tolerance).any(1) & (forward > tolerance).any(1) & (backward > tolerance).any(1)
    return minimum


def _probe_each_side(
    near: Neighbourhood, rows: np.ndarray, axes: np.ndarray, loss: np.ndarray, tolerance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take a short step to each side in parameters that have no slope, as a width that enters squared has at zero.

    Returns whether the loss rises on each side that the bounds leave, whether they leave only one, and the step that
    lowers the loss, or else zero.
    """
    # A start near zero says nothing of the scale.
    scale = np.maximum(near.coarse_scale, np.minimum(near.high - near.low, 1))[rows, axes, None]
    steps = max(near.model.eps**0.25, 2e-3) * scale * [1, -1]
    blocked = np.stack([near.high - near.x, near.x - near.low], 2)[rows, axes] < np.abs(steps) / 2
    rise = near.losses(steps[:, :, None] * np.eye(near.x.shape[1])[axes, None], rows) - loss[:, None]
    falls = (rise < -tolerance[:, None]) & ~blocked
    escape = np.where(falls[:, 0], steps[:, 0], np.where(falls[:, 1], steps[:, 1], 0))
    return ((rise > tolerance[:, None]) | blocked).all(1), blocked.any(1), escape


def _is_on_a_plateau(near: Neighbourhood, flat: np.ndarray, loss: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Flag the points at which all free parameters are `flat`, (k, d), or one that the model does use elsewhere."""
    on_plateau = np.asarray(flat.any(1) & (flat == near.free).all(1))
    rows, axes = np.nonzero(flat & ~on_plateau[:, None])
    if len(rows):
        on_plateau[rows[_matters_elsewhere(near, rows, axes, loss[rows], tolerance[rows])]] = True
    return on_plateau


def _matters_elsewhere(
    near: Neighbourhood, rows: np.ndarray, axes: np.ndarray, loss: np.ndarray, tolerance: np.ndarray
) -> np.ndarray:
    """Flag the parameters that have no effect at x, but change the loss somewhere else in their range."""
    value, magnitude, low, high = (part[rows, axes, None] for part in (near.x, near.magnitude, near.low, near.high))
    radius = 30 * np.maximum(np.abs(value), magnitude)
    low, high = np.where(np.isfinite(low), low, value - radius), np.where(np.isfinite(high), high, value + radius)
    # Try eight points across the range, zero, the typical magnitude and half the value.
    trials = np.hstack([low + (high - low) * np.linspace(0, 1, 8), magnitude * [0, 1], value / 2])
    steps = (trials - value)[:, :, None] * np.eye(near.x.shape[1])[axes, None]
    return (np.abs(near.losses(steps, rows) - loss[:, None]) > tolerance[:, None]).any(1)


def judge_any_loss(near: Neighbourhood, loss: np.ndarray) -> np.ndarray:
    """Flag the minima of a loss that has no residuals: no short step along an axis reduces it, and it is no plateau."""
    (k, d), eps = near.x.shape, near.model.eps
    fractions = np.outer([1e-2, 1e-3, 1e-4, 1e-6], [1, -1]).ravel()
    steps = (fractions[:, None, None] * np.eye(d)).reshape(-1, d) * near.coarse_scale[:, None]
    rise = (near.losses(steps, np.arange(k)) - loss[:, None]).reshape(k, len(fractions), d)
    largest = np.nan_to_num(np.abs(rise), posinf=0).max(1)
    negligible = max(1e-7, 100 * eps) * np.abs(loss) + eps**0.5 * largest.max(1)
    flat = near.free & (largest == 0) & (loss != 0)[:, None]
    minimum = ~(rise < -negligible[:, None, None]).any((1, 2))
    return minimum & ~_is_on_a_plateau(near, flat & minimum[:, None], loss, negligible)
