"""The Jacobian at fitted points, with an estimate of its error, as a QR factorisation.

It comes from finite differences even if the model has a gradient, because a wrong gradient is one of the faults that
the verdicts must find. For a loss other than least squares, its rows have the weights of `Loss.reweighted`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from methods.descent.differences import difference_quotients
from methods.fitting.bounds import rounded
from methods.fitting.data import norms_of
from methods.fitting.losses import Moments
from methods.fitting.neighbourhood import Neighbourhood
from methods.machinery.meter import to_numpy

MAX_STEP_TRIALS = 7
"""At most this many step sizes are tried for each column of the Jacobian."""
MAX_COLUMN_ERROR = 0.05
"""A column with a larger relative error than this is treated as zero."""
RANK_THRESHOLD = 4.0
"""A singular value counts towards the numerical rank if it is at least this many times the columns' error."""

Simulate = Callable[..., np.ndarray]
"""A function like `Neighbourhood.outputs`."""


class Linearisation(NamedTuple):
    """The Jacobians of k examples, each as J = Q R diag(column_norms)."""

    r: np.ndarray
    """R is (k, d, d). Its columns have norm 1, or 0 for a parameter that has no measurable effect."""
    qt_residual: np.ndarray
    """Q^T times the residual is (k, d)."""
    column_norms: np.ndarray
    column_errors: np.ndarray
    """These are the estimated errors of J's columns, (k, d), relative to their norms."""
    curvatures: np.ndarray
    """These are the relative changes of the columns, (k, d), per unit of their own parameters."""
    loss: np.ndarray
    """The loss, (k,), is NaN for an example that has not been linearised."""
    residual_norms: np.ndarray
    noise: np.ndarray
    """This is the norm, (k,), of the error in the model's output: its rounding, or more if that was measured."""
    moments: np.ndarray
    """These are `Reweighting.moments`."""
    autocorrelations: np.ndarray
    """These are at lag 1, (k, d + 1): for each column of J, and last for the residual."""

    @classmethod
    def empty(cls, k: int, d: int) -> "Linearisation":
        factors = np.zeros((k, d, d)), np.zeros((k, d)), np.zeros((k, d)), np.ones((k, d)), np.zeros((k, d))
        statistics = np.zeros(k), np.zeros(k), np.zeros((k, 2, len(Moments._fields))), np.zeros((k, d + 1))
        return cls(*factors, np.full(k, np.nan), *statistics)

    def rows(self, index: np.ndarray) -> "Linearisation":
        return Linearisation(*(part[index] for part in self))

    def set_rows(self, index: np.ndarray, other: "Linearisation") -> None:
        for part, values in zip(self, other, strict=True):
            part[index] = values

    def project(self, matrices: np.ndarray) -> np.ndarray:
        """Return matrices^T Q^T residual. For R, this is the gradient of the loss divided by the column norms."""
        return np.einsum("kij,ki->kj", matrices, self.qt_residual)

    def svd(self, columns: np.ndarray | bool = True) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Decompose R with each column in units of its error, and with those that are not flagged set to zero."""
        return np.linalg.svd(self.r * (columns / self.column_errors)[:, None, :])

    def damped_steps(self, columns: np.ndarray, dampings: np.ndarray) -> np.ndarray:
        """Return the Levenberg-Marquardt steps (k, t, d) in the flagged parameters, for t dampings."""
        left, singular, right = np.linalg.svd(self.r * columns[:, None, :])
        steps = -((self.project(left) * singular)[:, None] / (singular[:, None] ** 2 + dampings[:, None])) @ right
        return steps * (columns / np.where(columns, self.column_norms, 1))[:, None]


def reweighted_outputs(near: Neighbourhood) -> tuple[Simulate, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Simulate x, and fix the weights of the samples there.

    Returns a function that simulates with those weights, the outputs and the residuals (k, m), the losses and the
    moments.
    """
    k, data = len(near.x), near.data
    outputs, target = near.outputs(near.x, np.arange(k)), to_numpy(data.weighted_target).reshape(k, -1)
    if data.loss is None:
        residuals = outputs - target
        return near.outputs, outputs, residuals, norms_of(residuals) ** 2 / 2, np.zeros((k, 2, len(Moments._fields)))
    root_weights, residuals, moments = data.loss.reweighted(outputs, target, data.present)
    loss = norms_of(data.loss.residuals(torch.from_numpy(outputs), torch.from_numpy(target)).numpy()) ** 2 / 2

    def simulate(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return near.outputs(x, rows) * root_weights[rows]

    return simulate, outputs * root_weights, residuals, loss, moments


def linearise(near: Neighbourhood, model_noise: np.ndarray) -> Linearisation:
    """`model_noise`, (k,), is the norm of the noise in the model's output, or zero if that was not measured."""
    simulate, outputs, residuals, loss, moments = reweighted_outputs(near)
    (k, d), m, finite = near.x.shape, outputs.shape[1], np.isfinite(loss)
    rounding = np.where(finite, near.model.eps * norms_of(outputs), np.nan)
    noise = np.where(model_noise > 0, np.maximum(model_noise, rounding / 4), rounding)
    # The residual is appended to J as a last column, so that one QR factorisation also gives Q^T residual.
    augmented = np.zeros((k, d + 1, max(m, d)))
    columns = augmented[:, :d, :m]
    errors, curvatures = _fill_jacobian(near, simulate, outputs, noise, model_noise > 0, columns)
    norms = np.where(errors < MAX_COLUMN_ERROR, norms_of(columns), 0)
    columns /= np.where(norms > 0, norms, np.inf)[:, :, None]
    augmented[finite, d, :m] = residuals[finite]
    residual_norms = norms_of(augmented[:, d])
    lag = 2 if near.data.target.is_complex() else 1
    autocorrelations = np.einsum("kjm,kjm->kj", augmented[:, :, lag:], augmented[:, :, :-lag])
    autocorrelations[:, d] /= residual_norms**2
    loss = np.where(near.out_of_budget, np.nan, np.where(finite, loss, np.inf))
    r = np.asarray(np.linalg.qr(augmented.swapaxes(1, 2), mode="r"))[:, :d]
    errors = np.where(norms > 0, np.maximum(errors, near.model.eps**0.5 / RANK_THRESHOLD), 1)
    statistics = residual_norms, np.nan_to_num(noise), moments, autocorrelations
    return Linearisation(r[:, :, :d], r[:, :, d], norms, errors, curvatures, loss, *statistics)


def _fill_jacobian(
    near: Neighbourhood,
    simulate: Simulate,
    outputs: np.ndarray,
    noise: np.ndarray,
    is_measured: np.ndarray,
    columns: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Write J's columns into `columns`, (k, d, m), and return their relative errors and curvatures, (k, d).

    Each step size adapts until the sum of the error from the noise and the truncation error is small.
    """
    x, eps = near.x, near.model.eps
    errors, curvatures, ineffective_step = np.full(x.shape, np.inf), np.zeros(x.shape), np.zeros(x.shape)
    rows, axes = np.nonzero(near.free & np.isfinite(noise)[:, None])
    precision = np.where(is_measured, np.nan_to_num(noise / norms_of(outputs)).clip(eps, 0.01), eps)
    step = np.maximum(precision[:, None] ** (1 / 3) * near.fine_scale, 8 * eps * np.abs(x))[rows, axes]
    for _ in range(MAX_STEP_TRIALS):
        if not len(rows):
            break
        at = rows, axes
        max_step = np.maximum(near.high - x, x - near.low)[at] / 2
        step = np.minimum(step, max_step)
        slope, quadratic = _three_point_differences(near, simulate, outputs, rows, axes, step)

        norm, slope_change = norms_of(slope), 2 * step * norms_of(quadratic)
        curvature = np.maximum(slope_change - 3 * noise[rows] / step, 0) / (norm * step)
        # The plain estimates are upper bounds. A noisy model has no accuracy to spare, and gets typical values.
        rounding = (noise[rows] / norm + eps * np.abs(x[at])) / step / np.where(is_measured[rows], 3, 1)
        truncation = (curvature * step) ** 2 / np.where(is_measured[rows], 12, 1)
        # If a shorter step had no effect although this slope predicts one, the step has crossed a discontinuity.
        error = np.where(norm * ineffective_step[at] > 100 * noise[rows], np.inf, rounding + truncation)
        better = error < errors[at]
        kept = rows[better], axes[better]
        errors[kept], curvatures[kept], columns[kept] = error[better], curvature[better], slope[better]

        no_effect = (norm + slope_change) * step <= 2 * noise[rows]
        ineffective_step[rows[no_effect], axes[no_effect]] = step[no_effect]
        factor = np.minimum(np.cbrt(rounding / (2 * truncation)), 10 * rounding / eps**0.5)
        factor = np.where(no_effect, 1e3, np.nan_to_num(factor, nan=0).clip(1e-3, 1e3))
        factor = np.where(is_measured[rows] & ~no_effect, np.minimum(factor, 10), factor)
        can_improve = (factor < 0.5) | ((factor > 2) & (step < max_step))
        again = (errors[at] > np.where(is_measured[rows], 1e-5, eps**0.5)) & can_improve & ~near.out_of_budget[rows]
        rows, axes, step = rows[again], axes[again], (step * factor)[again]
    return errors, curvatures


def _three_point_differences(
    near: Neighbourhood, simulate: Simulate, outputs: np.ndarray, rows: np.ndarray, axes: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the linear and quadratic coefficients of parabolas along `axes`: central, or one-sided at a bound."""
    value, low, high = near.x[rows, axes], near.low[rows, axes], near.high[rows, axes]
    inward = np.where(high - value >= value - low, step, -step)
    central = np.minimum(high - value, value - low) >= step
    moved = value + np.stack([inward, inward * np.where(central, -1, 2)])
    moved = rounded(moved.clip(low, high), near.model.dtype)[:, :, None]
    offsets, mask = moved - value[:, None], np.eye(near.x.shape[1], dtype=bool)[axes]
    first, second = difference_quotients(
        partial(simulate, rows=rows), near.x[rows], mask, moved, offsets, outputs[rows]
    )
    quadratic = (second - first) / (offsets[1] - offsets[0])
    return first - quadratic * offsets[0], quadratic
