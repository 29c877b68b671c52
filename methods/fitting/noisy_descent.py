"""Finishing the fits of a model whose output is noisy, by Levenberg-Marquardt steps.

Such noise comes from a solver's tolerance, from single precision, or from rounding on a high baseline. It spoils a
method's finite differences, and hides the last reductions of the loss from it. Here the differences have steps that
suit the noise, and a step is taken unless the loss rises by more than the noise explains.
"""

import numpy as np

from methods.fitting.model_noise import measure_noise
from methods.fitting.neighbourhood import Neighbourhood
from methods.fitting.state import FitState
from methods.fitting.verdicts import STUCK, active_bounds, is_success, resolution_of

MIN_NOISE = 1e-10
"""Noise under this share of the residual does not hinder a method."""
MAX_NOISE = 0.03
"""A model with noise above this share of the target's variation has no minimum that can be trusted."""
MAX_STEPS = 30
DAMPINGS = np.array([1e-12, 1e-3, 1e-1, 1e1])


def finish_noisy_fits(fit: FitState, rows: np.ndarray) -> None:
    """Measure the model's noise for those of these examples that show signs of it, and go on where it matters."""
    rows = rows[(~fit.success | _is_rough(fit))[rows] & np.isfinite(fit.linear.loss[rows])]
    if not len(rows):
        return
    residuals = fit.linear.residual_norms
    for block, near in fit.blocks(rows, fit.last_call):
        noise = np.fmax(measure_noise(near, fit.linear.rows(block)), fit.loss_mismatch(block))
        noise = np.fmax(noise, fit.model_noise[block])
        fit.too_noisy[block] = noise > MAX_NOISE * near.data.centred_norms + fit.model.eps * near.data.norms
        fit.model_noise[block] = np.where(fit.too_noisy[block] | (noise <= MIN_NOISE * residuals[block]), 0, noise)
    # Such a model passes a verdict by chance, and has then lost columns of its Jacobian.
    fit.status[rows[fit.too_noisy[rows] & fit.success[rows] & ~fit.linear.column_norms[rows].all(1)]] = STUCK
    noise = np.maximum(fit.model_noise[rows], fit.linear.noise[rows])
    rows = rows[(noise > MIN_NOISE * residuals[rows]) & ~fit.too_noisy[rows]]

    before = fit.x[rows], fit.loss[rows], fit.status[rows], fit.linear.rows(rows)
    _descend(fit, rows)
    # A success with a whole Jacobian is given up only for another.
    x, loss, status, linear = before
    worse = is_success(status) & linear.column_norms.all(1) & ~(fit.success & fit.linear.column_norms.all(1))[rows]
    fit.move(rows[worse], x[worse], loss[worse])
    fit.linear.set_rows(rows[worse], linear.rows(worse))
    fit.status[rows[worse]], fit.model_noise[rows[worse]] = status[worse], 0


def _descend(fit: FitState, rows: np.ndarray) -> None:
    for block, near in fit.blocks(rows, fit.last_call):
        fit.linearise(block, near)
    for _ in range(MAX_STEPS):
        rows = rows[np.isfinite(fit.linear.loss[rows])]
        if not len(rows):
            return
        stalled = np.concatenate([_step(fit, block, near) for block, near in fit.blocks(rows, fit.last_call)])
        fit.judge(rows, STUCK)
        rows = rows[~fit.success[rows] & ~stalled]


def _is_rough(fit: FitState) -> np.ndarray:
    """Flag the Jacobians that may be those of the noise: a column is lost, or changes within a standard error."""
    linear, inside = fit.linear, (fit.box.low < fit.x) & (fit.x < fit.box.high)
    deviations = (linear.residual_norms / np.sqrt(fit.data.samples))[:, None] / linear.column_norms
    return (inside & ((linear.column_norms == 0) | (linear.curvatures * deviations > 0.5))).any(1) & ~fit.exact


def _step(fit: FitState, rows: np.ndarray, near: Neighbourhood) -> np.ndarray:
    """Take the least damped step that is as good as any, within the noise. Flag the examples that have none."""
    linear, local = fit.linear.rows(rows), np.arange(len(rows))
    resolution = resolution_of(near, linear)
    steps = linear.damped_steps(
        (linear.column_norms > 0) & ~active_bounds(near, linear, resolution.negligible), DAMPINGS
    )
    losses = near.losses(steps, local)
    acceptable = losses <= (np.fmin(np.fmin.reduce(losses, 1), linear.loss) + resolution.loss)[:, None]
    choice, moves = acceptable.argmax(1), acceptable.any(1)
    fit.move(rows[moves], near.moved(steps, local)[local, choice][moves], losses[local, choice][moves])
    return ~moves | ((choice > 0) & (losses[local, choice] > linear.loss - resolution.loss))
