"""Statistical tests of whether a fit's residual is only noise, which leaves nothing for another minimum to explain.

A misfit shows in two ways. It adds to the variance, and if the model's output is smooth, it makes neighbouring
residuals alike. Each test gives a score that is standard normal for pure noise.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, chdtri, ndtr, ndtri

from methods.fitting.data import norms_of
from methods.fitting.losses import Loss, PoissonLoss, RobustLoss, robust_deviation
from methods.fitting.state import FitState
from methods.machinery.meter import to_numpy

STRICT_SCORE, MAX_SCORE = 1.6, 4.0
"""A score may be at most the first of these, or up to the second in a set that has no more high scores than chance."""
HIGH_SCORE = 2.0
CHANCE = 0.002
"""A set of right fits fails a test for the whole set with about this probability."""
MIN_DEGREES_OF_FREEDOM = 5
WINSOR_LIMIT = 2.5
"""For a robust loss, the residuals are cut off at this many standard deviations."""
MIN_SMOOTHNESS = 0.6
"""A model counts as smooth if the columns of its Jacobian have at least this mean autocorrelation."""
MAX_UNEXPLAINED, MAX_UNEXPLAINED_AT_FLOOR = 0.5, 0.1
"""A fit may leave this share of the target's variance, and only the second if the set alone tells the noise level."""


class ResidualStatistics(NamedTuple):
    """Each is (n,). They are NaN for a fit with no Jacobian or too few samples. An exact fit has a variance."""

    variance: np.ndarray
    degrees_of_freedom: np.ndarray
    unexplained: np.ndarray
    """This is the share of the target's variance that the fit leaves."""
    smoothness: np.ndarray
    correlation_score: np.ndarray


def residual_statistics(fit: FitState) -> ResidualStatistics:
    linear, samples = fit.linear, fit.data.samples
    parameters = (linear.column_norms > 0).sum(1)
    freedom = samples - parameters
    usable = ~fit.exact & np.isfinite(linear.loss) & (freedom >= MIN_DEGREES_OF_FREEDOM)
    squares, autocorrelation, total = (
        linear.residual_norms**2,
        linear.autocorrelations[:, -1],
        fit.data.centred_norms**2,
    )
    if isinstance(fit.data.loss, RobustLoss):
        squares, autocorrelation, total = _winsorised_sums(fit, np.flatnonzero(usable & fit.success))
    # Fitting removes smooth components from the noise, which lowers its autocorrelation (Durbin and Watson, 1950).
    of_columns = linear.autocorrelations[:, :-1].sum(1)
    score = (np.arctanh(autocorrelation) + of_columns / freedom) * np.sqrt(freedom)
    columns = squares / freedom, freedom, squares / total, of_columns / parameters, score
    statistics = ResidualStatistics(*(np.where(usable, column, np.nan) for column in columns))
    exact = fit.exact & (fit.data.norms > 0)
    statistics.variance[exact], statistics.degrees_of_freedom[exact] = 0, samples[exact]
    return statistics


def _winsorised_sums(fit: FitState, rows: np.ndarray) -> np.ndarray:
    """Return the squared norm and the autocorrelation of the residual, and the target's variation, less outliers."""
    sums, lag = np.full((3, len(fit.x)), np.nan), 2 if fit.data.target.is_complex() else 1
    for block, near in fit.blocks(rows, fit.last_call):
        outputs, present = near.outputs(near.x, np.arange(len(block))), near.data.present
        residuals = outputs - to_numpy(near.data.weighted_target).reshape(outputs.shape)
        limit = WINSOR_LIMIT * robust_deviation(residuals, present)[:, None]
        residuals = residuals.clip(-limit, limit)
        squares = norms_of(residuals) ** 2
        explained = norms_of(outputs) ** 2 - outputs.sum(1) ** 2 / near.data.samples
        sums[:, block] = squares, (residuals[:, lag:] * residuals[:, :-lag]).sum(1) / squares, squares + explained
    return sums


def noise_is_known(loss: Loss | None, absolute_sigma: bool) -> bool:
    """Tell whether the weighted residuals should have a variance of 1."""
    return isinstance(loss, PoissonLoss) or (absolute_sigma and loss is None)


def is_only_noise(statistics: ResidualStatistics, is_known: bool) -> np.ndarray:
    """Flag the fits whose residual passes as noise, whether they are minima or not.

    `is_known` is the result of `noise_is_known`.
    """
    variance, freedom, unexplained, smoothness, correlation = statistics
    is_smooth = (smoothness >= MIN_SMOOTHNESS) & (np.arctanh(smoothness) * np.sqrt(freedom) >= MAX_SCORE)
    limit = _score_limit(correlation)
    is_white = (correlation <= np.where(is_smooth, limit, MAX_SCORE)) & (unexplained <= MAX_UNEXPLAINED)
    by_correlation = is_white & is_smooth
    if limit > STRICT_SCORE and (by_correlation == is_white).all():
        return by_correlation

    eligible = is_white if is_known else is_white & (unexplained <= MAX_UNEXPLAINED_AT_FLOOR)
    level = 1.0 if is_known else _noise_floor(variance, freedom, eligible)
    excess = _chi_squared_score(variance / level, freedom)
    score = np.where(is_smooth, (excess + correlation) / np.sqrt(2), excess)  # Stouffer's method
    # Gross misfits cannot be taken for noise, so only near misses call for the strict limit.
    at_level = eligible & (score <= _score_limit(score[score <= 2 * MAX_SCORE])) & (np.abs(excess) <= MAX_SCORE)

    # Among many misfits some look white by chance. There the level decides, unless each example has its own.
    has_own_levels = 2 * (at_level & by_correlation).sum() < by_correlation.sum() >= np.isfinite(correlation).sum() / 2
    return at_level | by_correlation if limit > STRICT_SCORE or has_own_levels else at_level


def _score_limit(scores: np.ndarray) -> float:
    """Return a lenient limit if no more scores are high than chance explains, and otherwise the strict one."""
    count, high = np.isfinite(scores).sum(), (scores > HIGH_SCORE).sum()
    chance = ndtr(-HIGH_SCORE)
    if not count or (high > 2 * chance * count and bdtrc(high - 1, count, chance) < CHANCE):
        return STRICT_SCORE
    return min(MAX_SCORE, -ndtri(CHANCE / count))


def _chi_squared_score(ratio: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Convert chi-squared per degree of freedom to a normal score (Wilson and Hilferty, 1931)."""
    spread = 2 / (9 * freedom)
    return (np.cbrt(ratio) - 1 + spread) / np.sqrt(spread)


def _noise_floor(variance: np.ndarray, freedom: np.ndarray, eligible: np.ndarray) -> float:
    """Return the variance of the lowest cluster of eligible fits, or NaN unless it looks like that of equal noise.

    Wrong minima have variances of all sizes. So the cluster must be as narrow as noise makes it, with few fits just
    above it and hardly any below.
    """
    if eligible.sum() < 3:
        return np.nan

    def scores(level: float) -> np.ndarray:
        return _chi_squared_score(variance / level, freedom)

    level, count = np.partition(variance[eligible], 2)[2], 0
    while (members := eligible & (scores(level) <= HIGH_SCORE)).sum() > count:
        level, count = np.median(variance[members]), members.sum()
    own, width = scores(level), (1 + HIGH_SCORE * np.sqrt(2 / freedom)) ** 2
    inside, above = ((eligible & flags).sum() for flags in (own <= 3, (own > 3) & (scores(level * width) <= 3)))
    lower_half = own[(own < 0) & (own > -MAX_SCORE)]
    is_narrow = (lower_half**2).sum() <= np.fmax(chdtri(len(lower_half), 0.01), 1.3 * len(lower_half))
    is_lowest = (own <= -MAX_SCORE).sum() <= 0.01 * count
    return level if is_narrow and is_lowest and inside - above >= 1.5 * np.sqrt(inside + above) else np.nan
