"""The Jacobian at fitted points, with an estimate of its error, as a QR factorisation.

It comes from finite differences even if the model has a gradient, because a wrong gradient is one of the faults that
the verdicts must find.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from methods.descent.differences import difference_quotients
from methods.fitting.bounds import rounded
from methods.fitting.data import norms_of
from methods.fitting.neighbourhood import Neighbourhood
from methods.machinery.meter import to_numpy

MAX_STEP_TRIALS = 7
"""At most this many step sizes are tried for each column of the Jacobian."""
MAX_COLUMN_ERROR = 0.05
"""A column with a larger relative error than this is treated as zero."""
RANK_THRESHOLD = 4.0
"""A singular value counts towards the numerical rank if it is at least this many times the columns' error."""


class Linearisation(NamedTuple):
    """The Jacobians of k examples, each as J = Q R diag(column_norms)."""

    r: np.ndarray
    """R is (k, d, d). Its columns have norm 1, or 0 for a parameter that has no measurable effect."""
    qt_residual: np.ndarray
    """Q^T times the residual is (k, d)."""
    column_norms: np.ndarray
    column_errors: np.ndarray
    """These are the estimated errors of J's columns, (k, d), relative to their norms."""
    loss: np.ndarray
    """The loss, (k,), is NaN for an example that has not been linearised."""

    @classmethod
    def empty(cls, k: int, d: int) -> "Linearisation":
        return cls(np.zeros((k, d, d)), np.zeros((k, d)), np.zeros((k, d)), np.ones((k, d)), np.full(k, np.nan))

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


def linearise(near: Neighbourhood) -> Linearisation:
    k, d = near.x.shape
    outputs = near.outputs(near.x, np.arange(k))
    finite, m = np.isfinite(outputs).all(1), outputs.shape[1]
    # The residual is appended to J as a last column, so that one QR factorisation also gives Q^T residual.
    augmented = np.zeros((k, d + 1, max(m, d)))
    columns = augmented[:, :d, :m]
    errors = _fill_jacobian(near, outputs, finite, columns)
    norms = np.where(errors < MAX_COLUMN_ERROR, norms_of(columns), 0)
    columns /= np.where(norms > 0, norms, np.inf)[:, :, None]
    augmented[finite, d, :m] = (outputs - to_numpy(near.data.weighted_target).reshape(k, m))[finite]
    loss = np.where(near.out_of_budget, np.nan, np.where(finite, norms_of(augmented[:, d]) ** 2 / 2, np.inf))
    r = np.asarray(np.linalg.qr(augmented.swapaxes(1, 2), mode="r"))[:, :d]
    errors = np.where(norms > 0, np.maximum(errors, near.model.eps**0.5 / RANK_THRESHOLD), 1)
    return Linearisation(r[:, :, :d], r[:, :, d], norms, errors, loss)


def _fill_jacobian(near: Neighbourhood, outputs: np.ndarray, finite: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Write J's columns into `columns`, (k, d, m), and return their relative errors, (k, d).

    Each step size adapts until the sum of the rounding error and the truncation error is small.
    """
    x, eps = near.x, near.model.eps
    noise = eps * norms_of(outputs)
    errors, ineffective_step = np.full(x.shape, np.inf), np.zeros(x.shape)
    rows, axes = np.nonzero(near.free & finite[:, None])
    step = np.maximum(eps ** (1 / 3) * near.fine_scale, 8 * eps * np.abs(x))[rows, axes]
    for _ in range(MAX_STEP_TRIALS):
        if not len(rows):
            break
        at = rows, axes
        max_step = np.maximum(near.high - x, x - near.low)[at] / 2
        step = np.minimum(step, max_step)
        slope, quadratic = _three_point_differences(near, outputs, rows, axes, step)

        norm, slope_change = norms_of(slope), 2 * step * norms_of(quadratic)
        rounding = (noise[rows] / norm + eps * np.abs(x[at])) / step
        truncation = (slope_change / norm) ** 2
        # If a shorter step had no effect although this slope predicts one, the step has crossed a discontinuity.
        error = np.where(norm * ineffective_step[at] > 100 * noise[rows], np.inf, rounding + truncation)
        better = error < errors[at]
        errors[rows[better], axes[better]], columns[rows[better], axes[better]] = error[better], slope[better]

        no_effect = (norm + slope_change) * step <= 2 * noise[rows]
        ineffective_step[rows[no_effect], axes[no_effect]] = step[no_effect]
        factor = np.minimum(np.cbrt(rounding / (2 * truncation)), 10 * rounding / eps**0.5)
        factor = np.where(no_effect, 1e3, np.nan_to_num(factor, nan=0).clip(1e-3, 1e3))
        can_improve = (factor < 0.5) | ((factor > 2) & (step < max_step))
        again = (errors[at] > eps**0.5) & can_improve & ~near.out_of_budget[rows]
        rows, axes, step = rows[again], axes[again], (step * factor)[again]
    return errors


def _three_point_differences(
    near: Neighbourhood, outputs: np.ndarray, rows: np.ndarray, axes: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the linear and quadratic coefficients of parabolas along `axes`: central, or one-sided at a bound."""
    value, low, high = near.x[rows, axes], near.low[rows, axes], near.high[rows, axes]
    inward = np.where(high - value >= value - low, step, -step)
    central = np.minimum(high - value, value - low) >= step
    moved = value + np.stack([inward, inward * np.where(central, -1, 2)])
    moved = rounded(moved.clip(low, high), near.model.dtype)[:, :, None]
    offsets, mask = moved - value[:, None], np.eye(near.x.shape[1], dtype=bool)[axes]
    simulate = partial(near.outputs, rows=rows)
    first, second = difference_quotients(simulate, near.x[rows], mask, moved, offsets, outputs[rows])
    quadratic = (second - first) / (offsets[1] - offsets[0])
    return first - quadratic * offsets[0], quadratic
