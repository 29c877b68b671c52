"""The attempts of a fit. Failed examples are tried again if other ranges, scales or gradients may help them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from methods.fitting.reparameterisation import scale_for
from methods.fitting.search_ranges import GROWTH_FACTORS, SearchRanges, first_ranges, is_very_wide, retry_ranges
from methods.fitting.state import FitState

FIRST_SHARE, RETRY_SHARE = 0.5, 0.7
"""The first attempt and a retry get these shares of the remaining calls, if another attempt is likely to follow."""
GRADIENT_CHECKS = 16
"""The model's gradient is checked on at most this many examples."""


class Attempt(NamedTuple):
    rows: np.ndarray
    ranges: SearchRanges
    data_scale: np.ndarray
    budget_share: float


def attempts(fit: FitState) -> Iterator[Attempt]:
    """Yield the attempts in order. The caller must run each, and update `fit`, before it asks for the next."""
    model, data, box, rows = fit.model, fit.data, fit.box, np.arange(len(fit.data))
    rms = data.norms / np.sqrt(np.maximum(data.samples, 1))
    common_scale = scale_for(np.median(rms[rms > 0], keepdims=True)) if rms.any() else np.ones(1)
    if model.loss is not None:
        common_scale = np.minimum(common_scale, 1)  # a loss that is not least squares need not grow with the data
    yield Attempt(rows, first_ranges(box), common_scale, FIRST_SHARE if is_very_wide(box).any() else 1)

    failed = ~fit.success | fit.rank_deficient
    for retry in range(len(GROWTH_FACTORS)):
        rows = rows[failed[rows] & (data.samples[rows] > 0)]
        if not len(rows):
            return
        scale = np.broadcast_to(common_scale, len(rows))
        if model.loss is None:
            scale = scale_for(np.where(rms[rows] > 0, rms[rows], np.sqrt(fit.loss[rows])))
        # A retry that differs in nothing would only fail again.
        differs = np.isfinite(retry_ranges(box.rows(rows), fit.x[rows], retry).threshold).any(1)
        if retry == 0:
            differs |= np.abs(np.log2(scale / common_scale)) > 6
        if model.differentiable and _gradient_is_wrong(fit, rows):
            model.differentiable, differs[:] = False, True
        if not differs.any():
            return
        rows, previous_loss = rows[differs], fit.loss[rows[differs]]
        share = RETRY_SHARE if retry < len(GROWTH_FACTORS) - 1 else 1
        yield Attempt(rows, retry_ranges(box.rows(rows), fit.x[rows], retry), scale[differs], share)
        failed = ~fit.success
        if retry > 0:
            rows = rows[fit.loss[rows] < previous_loss - 1e-6 * np.abs(fit.loss[rows])]


def _gradient_is_wrong(fit: FitState, rows: np.ndarray) -> bool:
    """Tell whether autograd disagrees with the finite differences of the verdicts, for some of these examples."""
    rows = rows[np.isfinite(fit.linear.loss[rows])][: min(GRADIENT_CHECKS, fit.model.chunk_size)]
    if not 0 < len(rows) <= fit.calls_left:
        return False
    linear = fit.linear.rows(rows)
    measured = linear.project(linear.r)
    claimed = fit.neighbourhood(rows, fit.last_call).autograd_gradients() / linear.column_norms
    tolerance = np.abs(measured) / 2 + 10 * linear.column_errors * np.sqrt(2 * linear.loss[:, None])
    return not ((np.abs(claimed - measured) <= tolerance) | (linear.column_norms == 0)).all()
