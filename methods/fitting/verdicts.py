"""Whether a point is a minimum. No method is asked: the verdict rests on simulations about the point."""

from typing import NamedTuple

import numpy as np

from methods.fitting.data import Data
from methods.fitting.probing import CLEARANCE, Linearization, Probe

CONVERGED, AT_BOUND, OUT_OF_CALLS, STUCK, DIVERGED = STATUSES = (
    "converged",
    "at-bound",
    "out-of-calls",
    "stuck",
    "diverged",
)
MEANINGS = {
    OUT_OF_CALLS: "allow more calls",
    STUCK: "not at a minimum, or a parameter has no slope there; try another start, narrower bounds or another method",
    DIVERGED: "the model was not finite at any point tried; try another start",
}

NEGLIGIBLE_STEP = 0.01
"""In standard errors."""
DAMPINGS = 10.0 ** np.arange(-12, 13, 2)


class Verdict(NamedTuple):
    minimum: np.ndarray
    pinned: np.ndarray
    """Whether a bound holds the point back."""
    degenerate: np.ndarray
    """Whether some combination of parameters has no effect."""


def is_exact(data: Data, loss: np.ndarray, eps: float) -> np.ndarray:
    """A fit to within rounding needs no further look."""
    return (np.sqrt(2 * loss) <= eps**0.5 * data.spreads + 8 * eps * data.norms) & (data.samples > 0)


def judge_least_squares(probe: Probe, linear: Linearization) -> Verdict:
    """A minimum is where the Gauss-Newton step is negligible. Where that model may mislead, steps are tried."""
    data, x, eps, loss = probe.data, probe.x, probe.model.eps, linear.loss
    residual = np.sqrt(2 * loss)
    reach = (linear.lengths * np.maximum(np.abs(x), probe.size)).sum(1)
    unfelt = eps**0.5 * np.where(data.norms > 0, data.spreads, reach) + 4 * eps * (linear.lengths * np.abs(x)).sum(1)
    rounding = 8 * eps * (data.norms + residual) * residual + unfelt**2 / 2
    negligible = NEGLIGIBLE_STEP**2 * loss / np.maximum(data.samples, 1) + rounding

    pull = -np.einsum("kij,ki->kj", linear.factor, linear.projection)
    room = np.where(pull > 0, probe.high - x, x - probe.low)
    pinned = (room * linear.lengths < np.abs(pull)) & (room * linear.lengths * np.abs(pull) <= negligible[:, None])
    pinned &= room <= probe.span / 1000  # on a plateau, even a far bound promises nothing
    moving = (linear.lengths > 0) & ~pinned
    sides, strengths, axes = linear.directions(moving)
    firm = strengths >= CLEARANCE
    promised = (np.einsum("kij,ki->kj", sides, linear.projection) ** 2 * firm).sum(1) / 2
    minimum = (promised <= negligible) & np.isfinite(loss)
    inexact = np.isfinite(loss) & (residual > unfelt)

    rows = np.flatnonzero(inexact & ~minimum)
    if len(rows):
        minimum[rows] = _is_hollow(probe, linear, rows, moving[rows], 1e-9 * loss[rows] + rounding[rows])
    tangled = inexact & (firm.sum(1) < moving.sum(1))
    rows = np.flatnonzero(minimum & tangled)
    if len(rows):  # such as a saddle between two equal terms, which no gradient leaves
        slack = (axes * ~firm[:, :, None]).sum(1) * moving / np.where(moving, linear.lengths * linear.errors, 1)
        slack = slack[rows] / np.nanmax(np.abs(slack / probe.scale)[rows], axis=1, keepdims=True)
        steps = slack[:, None] * np.array([0.1, -0.1, 0.01, -0.01])[:, None]
        minimum[rows] = ~(probe.losses(steps, rows) < (loss - negligible)[rows, None]).any(1)
    flat = probe.free & (linear.lengths == 0) & inexact[:, None]
    rows, columns = np.nonzero(flat & minimum[:, None])
    if len(rows):  # the slope also vanishes at the bottom of a parabola
        steps = eps**0.25 * probe.span[rows, None] * np.eye(x.shape[1])[columns, None] * [[1], [-1]]
        flat[rows, columns] = ~(probe.losses(steps, rows) > (loss + rounding)[rows, None]).all(1)
    minimum &= ~(flat.any(1) & (flat == probe.free).all(1)) & (data.samples > 0)
    rows, columns = np.nonzero(flat & minimum[:, None])
    if len(rows):
        minimum[rows[_matters_elsewhere(probe, rows, columns, loss[rows], rounding[rows])]] = False
    return Verdict(minimum, pinned.any(1), tangled | flat.any(1))


def _is_hollow(
    probe: Probe, linear: Linearization, rows: np.ndarray, moving: np.ndarray, least: np.ndarray
) -> np.ndarray:
    """Where the Jacobian is singular at a true minimum, no damped step gains, and the loss rises on both sides."""
    sides, strengths, axes = np.linalg.svd(linear.factor[rows] * moving[:, None, :])
    along = np.einsum("kij,ki->kj", sides, linear.projection[rows]) * strengths
    steps = -(along[:, None] / (strengths[:, None] ** 2 + DAMPINGS[:, None])) @ axes
    steps *= (moving / np.where(moving, linear.lengths[rows], 1))[:, None]
    short = DAMPINGS > 1
    # One short step shows most examples to be on a slope, which spares them the others.
    hollow = ~(probe.losses(steps[:, DAMPINGS == 1], rows)[:, 0] < linear.loss[rows] - least)
    rows, steps, least = rows[hollow], steps[hollow], least[hollow, None]
    rise = probe.losses(np.hstack([steps, -steps[:, short]]), rows) - linear.loss[rows, None]
    ahead, behind = rise[:, : len(DAMPINGS)][:, short], rise[:, len(DAMPINGS) :]
    hollow[hollow] = ~(rise < -least).any(1) & (ahead > least).any(1) & (behind > least).any(1)
    return hollow


def _matters_elsewhere(
    probe: Probe, rows: np.ndarray, columns: np.ndarray, loss: np.ndarray, rounding: np.ndarray
) -> np.ndarray:
    """Tells a parameter on a plateau or a stair from one that the model does not use."""
    at = rows, columns
    here, size = probe.x[at][:, None], probe.size[at][:, None]
    far = 30 * np.maximum(np.abs(here), size)
    low, high = (
        np.where(np.isfinite(end[at][:, None]), end[at][:, None], here + way * far)
        for end, way in ((probe.low, -1), (probe.high, 1))
    )
    values = np.hstack([low + (high - low) * np.linspace(0, 1, 8), size * [0, 1], here / 2])
    steps = (values - here)[:, :, None] * np.eye(probe.x.shape[1])[columns][:, None]
    return (np.abs(probe.losses(steps, rows) - loss[:, None]) > rounding[:, None]).any(1)


def judge_any_loss(probe: Probe, loss: np.ndarray) -> Verdict:
    """With no residuals to go by: no short step along an axis gains, and the loss is not flat."""
    (k, d), eps = probe.x.shape, probe.model.eps
    shares = np.outer([1e-2, 1e-3, 1e-4, 1e-6], [1, -1]).ravel()
    steps = (shares[:, None, None] * np.eye(d)).reshape(-1, d) * probe.span[:, None]
    rise = (probe.losses(steps, np.arange(k)) - loss[:, None]).reshape(k, len(shares), d)
    steepest = np.nan_to_num(np.abs(rise), posinf=0).max(1)
    negligible = max(1e-7, 100 * eps) * np.abs(loss) + eps**0.5 * steepest.max(1)
    minimum = ~(rise < -negligible[:, None, None]).any((1, 2)) & ((steepest > 0).all(1) | (loss == 0))
    return Verdict(minimum, np.zeros(k, dtype=bool), np.zeros(k, dtype=bool))
