"""Finishing the fits of a model whose output is noisy, by Levenberg-Marquardt steps.

Such noise comes from a solver's tolerance, from single precision, or from rounding on a high baseline. It spoils a
method's finite differences, and hides the last reductions of the loss from it. Here the differences have steps that
suit the noise, and a step is taken unless the loss rises by more than the noise explains.
"""

import numpy as np

from methods.fitting.model_noise import measure_noise
from methods.fitting.state import FitState
from methods.fitting.verdicts import STUCK, active_bounds, resolution_of

MIN_NOISE = 1e-10
"""Noise under this share of the residual does not hinder a method."""
MAX_NOISE = 0.03
"""A model with noise above this share of the target's variation has no minimum that can be trusted."""
MAX_STEPS = 30
DAMPINGS = np.array([1e-12, 1e-3, 1e-1, 1e1])


def finish_noisy_fits(fit: FitState, rows: np.ndarray) -> None:
    """Measure the model's noise for those of these examples that show signs of it, and go on where it matters."""
    rows = rows[(~fit.success | _is_rough(fit))[rows] & np.isfinite(fit.linear.loss[rows])]
    for block, near in fit.blocks(rows, fit.last_call):
        noise = np.fmax(measure_noise(near, fit.linear.rows(block)), fit.loss_mismatch(block))
        noise = np.fmax(noise, fit.model_noise[block])
        fit.too_noisy[block] = noise > MAX_NOISE * near.data.centred_norms + fit.model.eps * near.data.norms
        fit.model_noise[block] = np.where(fit.too_noisy[block], 0, noise)
    fit.status[rows[fit.too_noisy[rows] & fit.success[rows]]] = STUCK
    noise = np.maximum(fit.model_noise[rows], fit.linear.noise[rows])
    rows = rows[(noise > MIN_NOISE * fit.linear.residual_norms[rows]) & ~fit.too_noisy[rows]]
    # A success stands unless there are calls to improve on it.
    rows = rows[~fit.success[rows] | (fit.calls_left >= 20 * fit.x[rows].size)]
    for block, near in fit.blocks(rows, fit.last_call):
        fit.linearise(block, near)
    for _ in range(MAX_STEPS):
        rows = rows[np.isfinite(fit.linear.loss[rows])]
        if not len(rows):
            return
        stalled = _step(fit, rows)
        fit.judge(rows, STUCK)
        rows = rows[~fit.success[rows] & ~stalled]


def _is_rough(fit: FitState) -> np.ndarray:
    """Flag the Jacobians that may be those of the noise: a column is lost, or changes within a standard error."""
    linear, inside = fit.linear, (fit.box.low < fit.x) & (fit.x < fit.box.high)
    deviations = (linear.residual_norms / np.sqrt(fit.data.samples))[:, None] / linear.column_norms
    return (inside & ((linear.column_norms == 0) | (linear.curvatures * deviations > 0.5))).any(1) & ~fit.exact


def _step(fit: FitState, rows: np.ndarray) -> np.ndarray:
    """Take the least damped step that is as good as any, within the noise. Flag the examples that have none."""
    near, linear, local = fit.neighbourhood(rows, fit.last_call), fit.linear.rows(rows), np.arange(len(rows))
    resolution = resolution_of(near, linear)
    steps = linear.damped_steps(
        (linear.column_norms > 0) & ~active_bounds(near, linear, resolution.negligible), DAMPINGS
    )
    losses = near.losses(steps, local)
    acceptable = losses <= (np.fmin(np.fmin.reduce(losses, 1), linear.loss) + resolution.loss)[:, None]
    choice, moves = acceptable.argmax(1), acceptable.any(1)
    fit.move(rows[moves], near.moved(steps, local)[local, choice][moves], losses[local, choice][moves])
    return ~moves | ((choice > 0) & (losses[local, choice] > linear.loss - resolution.loss))
