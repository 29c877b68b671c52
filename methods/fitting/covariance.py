"""The covariance of the fitted parameters, as SciPy's curve_fit defines it."""

import numpy as np

from methods.fitting.linearisation import RANK_THRESHOLD, Linearisation, linearise
from methods.fitting.state import FitState


@np.errstate(all="ignore")
def covariance_of(fit: FitState, absolute_sigma: bool, call_limit: float) -> np.ndarray:
    """Return (n, d, d). It is NaN if the loss is not least squares, and where the calls do not pay for a Jacobian."""
    n, d = fit.x.shape
    if fit.model.loss is not None:
        return np.full((n, d, d), np.nan)
    for block, near in fit.blocks(_lacking_jacobian(fit), call_limit):
        fit.linear.set_rows(block, linearise(near))
        if not (fit.loss_is_reproduced(block) | near.out_of_budget | (fit.data.norms[block] == 0)).all():
            fit.linear.loss[block] = np.nan
            raise ValueError("forward no longer gives what it gave in the fit; ask for the errors before changing it")
    free = np.broadcast_to(fit.box.width > 0, (n, d))
    covariance = _inverse_normal_matrix(fit.linear)
    if not absolute_sigma:
        degrees_of_freedom = fit.data.samples - free.sum(1)
        variance = np.where(degrees_of_freedom > 0, 2 * fit.loss / degrees_of_freedom, np.inf)[:, None, None]
        covariance = np.where(np.isinf(covariance) | np.isinf(variance), np.inf, covariance * variance)
    covariance[_lacking_jacobian(fit)] = np.nan
    return np.where(free[:, :, None] & free[:, None, :], covariance, 0)


def _lacking_jacobian(fit: FitState) -> np.ndarray:
    return np.flatnonzero(np.isnan(fit.linear.loss) & np.isfinite(fit.loss))


def _inverse_normal_matrix(linear: Linearisation) -> np.ndarray:
    """Return (J^T J)^-1, with infinity in the row and column of each parameter that has a part in the null space."""
    _, singular, right = linear.svd()
    in_null_space = (singular < RANK_THRESHOLD)[:, :, None]
    root = right / np.maximum(singular, RANK_THRESHOLD)[:, :, None]
    null, regular = root * in_null_space, root * ~in_null_space
    undetermined = (null**2).sum(1) > np.minimum((regular**2).sum(1), 1 / (2 * RANK_THRESHOLD) ** 2)
    regular /= np.where(linear.column_norms > 0, linear.column_norms * linear.column_errors, 1)[:, None, :]
    return np.where(undetermined[:, :, None] | undetermined[:, None, :], np.inf, regular.swapaxes(1, 2) @ regular)
