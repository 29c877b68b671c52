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


class Verdict(NamedTuple):
    minimum: np.ndarray
    active_bound: np.ndarray
    rank_deficient: np.ndarray


def is_exact(data: Data, loss: np.ndarray, eps: float) -> np.ndarray:
    """Flag the fits whose residual is below sqrt(eps) of the data's variation. They are minima with no further test."""
    return (np.sqrt(2 * loss) <= eps**0.5 * data.centred_norms + 8 * eps * data.norms) & (data.samples > 0)


def judge_least_squares(near: Neighbourhood, linear: Linearisation) -> Verdict:
    """Test the Gauss-Newton step for being negligible. Where the Jacobian may mislead, trial steps decide."""
    loss, norms = linear.loss, linear.column_norms
    noise_floor, loss_rounding = _rounding_levels(near, linear)
    # This is the reduction by a step of NEGLIGIBLE_STEP standard errors: loss / samples is half the noise's variance.
    negligible = NEGLIGIBLE_STEP**2 * loss / np.maximum(near.data.samples, 1) + loss_rounding
    inexact = np.isfinite(loss) & (np.sqrt(2 * loss) > noise_floor)

    active = _active_bounds(near, linear, negligible)
    movable = (norms > 0) & ~active
    left, singular, right = linear.svd(movable)
    determined = singular >= RANK_THRESHOLD
    predicted_reduction = (linear.project(left) ** 2 * determined).sum(1) / 2
    minimum = (predicted_reduction <= negligible) & np.isfinite(loss)

    rows = np.flatnonzero(inexact & ~minimum)
    if len(rows):
        tolerance = 1e-9 * loss[rows] + loss_rounding[rows]
        minimum[rows] = _is_singular_minimum(near, linear.rows(rows), rows, movable[rows], tolerance)

    # A step in the null space reveals a saddle point, such as the one between two equal terms of a sum.
    rank_deficient = inexact & (determined.sum(1) < movable.sum(1))
    rows = np.flatnonzero(minimum & rank_deficient)
    if len(rows):
        # Sum the null vectors, undo the scaling of the columns, and make the largest component one `fine_scale`.
        null = (right * ~determined[:, :, None]).sum(1) * movable / np.where(movable, norms * linear.column_errors, 1)
        null = null[rows] / np.nanmax(np.abs(null / near.fine_scale)[rows], axis=1, keepdims=True)
        steps = null[:, None] * np.array([0.1, -0.1, 0.01, -0.01])[:, None]
        minimum[rows] = ~(near.losses(steps, rows) < (loss - negligible)[rows, None]).any(1)

    # A zero column is harmless if the loss rises on both sides, or if the model does not use that parameter at all.
    flat = near.free & (norms == 0) & inexact[:, None]
    rows, axes = np.nonzero(flat & minimum[:, None])
    if len(rows):
        steps = near.model.eps**0.25 * near.coarse_scale[rows, None] * np.eye(flat.shape[1])[axes, None] * [[1], [-1]]
        flat[rows, axes] = ~(near.losses(steps, rows) > (loss + loss_rounding)[rows, None]).all(1)
    # A point is no minimum if all its free parameters are flat, or if it has no data.
    minimum &= ~(flat.any(1) & (flat == near.free).all(1)) & (near.data.samples > 0)
    rows, axes = np.nonzero(flat & minimum[:, None])
    if len(rows):
        minimum[rows[_is_plateau(near, rows, axes, loss[rows], loss_rounding[rows])]] = False
    return Verdict(minimum, np.asarray(active.any(1)), rank_deficient | flat.any(1))


def _rounding_levels(near: Neighbourhood, linear: Linearisation) -> tuple[np.ndarray, np.ndarray]:
    """Return the norm of a residual, and the change in the loss, that the model's precision can explain."""
    data, eps, size, residual = near.data, near.model.eps, np.abs(near.x), np.sqrt(2 * linear.loss)
    output_scale = (linear.column_norms * np.maximum(size, near.magnitude)).sum(1)
    signal = np.where(data.norms > 0, data.centred_norms, output_scale)
    noise_floor = eps**0.5 * signal + 4 * eps * (linear.column_norms * size).sum(1)
    return noise_floor, 8 * eps * (data.norms + residual) * residual + noise_floor**2 / 2


def _active_bounds(near: Neighbourhood, linear: Linearisation, negligible: np.ndarray) -> np.ndarray:
    """Flag the parameters, (k, d), that a bound stops before they can reduce the loss by more than `negligible`."""
    gradient = linear.project(linear.r)
    distance = np.where(gradient < 0, near.high - near.x, near.x - near.low)
    scaled_distance = distance * linear.column_norms
    blocked = (scaled_distance < np.abs(gradient)) & (scaled_distance * np.abs(gradient) <= negligible[:, None])
    return blocked & (distance <= near.coarse_scale / 1000)  # on a plateau, a distant bound passes the first test too


def _is_singular_minimum(
    near: Neighbourhood, linear: Linearisation, rows: np.ndarray, movable: np.ndarray, tolerance: np.ndarray
) -> np.ndarray:
    """Flag the points from which no damped step reduces the loss, while short steps raise it in both directions.

    This accepts a minimum at which the Jacobian is singular, so that the Gauss-Newton step is long.
    """
    left, singular, right = np.linalg.svd(linear.r * movable[:, None, :])
    steps = -((linear.project(left) * singular)[:, None] / (singular[:, None] ** 2 + DAMPINGS[:, None])) @ right
    steps *= (movable / np.where(movable, linear.column_norms, 1))[:, None]
    # A single step refutes most points, which saves the calls for the other steps.
    minimum = ~(near.losses(steps[:, DAMPINGS == 1], rows)[:, 0] < linear.loss - tolerance)
    steps, tolerance, short = steps[minimum], tolerance[minimum, None], DAMPINGS > 1
    rise = near.losses(np.hstack([steps, -steps[:, short]]), rows[minimum]) - linear.loss[minimum, None]
    forward, backward = rise[:, : len(DAMPINGS)][:, short], rise[:, len(DAMPINGS) :]
    minimum[minimum] = ~(rise < -tolerance).any(1) & (forward > tolerance).any(1) & (backward > tolerance).any(1)
    return minimum


def _is_plateau(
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
    """Flag the minima of a loss that has no residuals: no short step along an axis reduces it, and it is not flat."""
    (k, d), eps = near.x.shape, near.model.eps
    fractions = np.outer([1e-2, 1e-3, 1e-4, 1e-6], [1, -1]).ravel()
    steps = (fractions[:, None, None] * np.eye(d)).reshape(-1, d) * near.coarse_scale[:, None]
    rise = (near.losses(steps, np.arange(k)) - loss[:, None]).reshape(k, len(fractions), d)
    largest = np.nan_to_num(np.abs(rise), posinf=0).max(1)
    negligible = max(1e-7, 100 * eps) * np.abs(loss) + eps**0.5 * largest.max(1)
    return ~(rise < -negligible[:, None, None]).any((1, 2)) & ((largest > 0).all(1) | (loss == 0))
