"""The covariance of the fitted parameters. For least squares, it is as SciPy's curve_fit defines it."""

from typing import Any

import numpy as np

from methods.fitting.linearisation import RANK_THRESHOLD, Linearisation
from methods.fitting.losses import Loss
from methods.fitting.state import FitState


def covariance_of(fit: FitState, rows: np.ndarray, absolute_sigma: bool) -> np.ndarray:
    """Return (k, d, d). It is NaN for a problem's own loss, and where an example has not been linearised."""
    linear, free = fit.linear.rows(rows), np.broadcast_to(fit.box.width > 0, fit.x.shape)[rows]
    samples = fit.data.samples[rows]
    variance = residual_variance(fit.data.loss, fit.loss[rows], linear.moments, samples, free.sum(1), absolute_sigma)
    covariance = scaled_covariance(linear, variance, free)
    lacking = np.isnan(linear.loss) & np.isfinite(fit.loss[rows]) if fit.model.loss is None else slice(None)
    covariance[lacking] = np.where(free[lacking, :, None] & free[lacking, None, :], np.nan, 0)
    return covariance


def linearise_remaining(fit: FitState, call_limit: float) -> None:
    """Compute the Jacobians that the verdicts did not need, as far as the calls pay for them."""
    if fit.model.loss is not None:
        return
    for block, near in fit.blocks(np.flatnonzero(np.isnan(fit.linear.loss) & np.isfinite(fit.loss)), call_limit):
        fit.linearise(block, near)
        # A fit that failed may have done so because its model is not repeatable.
        is_unchanged = fit.loss_is_reproduced(block) | ~fit.success[block] | (fit.data.norms[block] == 0)
        if not (is_unchanged | near.out_of_budget).all():
            fit.linear.loss[block] = np.nan
            raise ValueError("forward no longer gives what it gave in the fit; ask for the errors before changing it")


def residual_variance(
    loss: Loss | None, losses: np.ndarray, moments: np.ndarray, samples: Any, parameters: Any, absolute_sigma: bool
) -> np.ndarray:
    """Return the factor by which (J^T J)^-1 is scaled to a covariance."""
    if loss is not None:
        return loss.variance(moments, parameters, absolute_sigma)
    if absolute_sigma:
        return np.ones(len(losses))
    return np.where(samples > parameters, 2 * losses / (samples - parameters), np.inf)


def scaled_covariance(linear: Linearisation, variance: np.ndarray, free: np.ndarray) -> np.ndarray:
    inverse, variance = _inverse_normal_matrix(linear), variance[:, None, None]
    covariance = np.where(np.isinf(inverse) | ~np.isfinite(variance), np.inf, inverse * variance)
    return np.where(free[:, :, None] & free[:, None, :], covariance, 0)


def _inverse_normal_matrix(linear: Linearisation) -> np.ndarray:
    """Return (J^T J)^-1, with infinity in the row and column of each parameter that has a part in the null space."""
    _, singular, right = linear.svd()
    in_null_space = (singular < RANK_THRESHOLD)[:, :, None]
    root = right / np.maximum(singular, RANK_THRESHOLD)[:, :, None]
    null, regular = root * in_null_space, root * ~in_null_space
    undetermined = (null**2).sum(1) > np.minimum((regular**2).sum(1), 1 / (2 * RANK_THRESHOLD) ** 2)
    regular /= np.where(linear.column_norms > 0, linear.column_norms * linear.column_errors, 1)[:, None, :]
    return np.where(undetermined[:, :, None] | undetermined[:, None, :], np.inf, regular.swapaxes(1, 2) @ regular)
