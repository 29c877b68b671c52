"""Statistical tests of whether a fit's residual is only noise, which leaves nothing for another minimum to explain.

A misfit shows in two ways. It adds to the variance, and if the model's output is smooth, it makes neighbouring
residuals alike. Each test gives a score that is standard normal for pure noise.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, ndtr, ndtri

from methods.fitting.losses import RobustLoss
from methods.fitting.state import FitState

STRICT_SCORE, MAX_SCORE = 2.0, 4.0
"""A score may be at most the first of these, or up to the second in a set that has no more high scores than chance."""
CHANCE = 0.002
"""A set of right fits fails a test for the whole set with about this probability."""
MIN_DEGREES_OF_FREEDOM = 5
MIN_SMOOTHNESS = 0.6
"""A model counts as smooth if the columns of its Jacobian have at least this mean autocorrelation."""
MAX_UNEXPLAINED, MAX_UNEXPLAINED_AT_FLOOR = 0.5, 0.1
"""A fit may leave this share of the target's variance, and only the second if the set alone tells the noise level."""


class ResidualStatistics(NamedTuple):
    """Each is (n,). They are NaN for a fit that failed or is exact, and for a loss that expects outliers."""

    variance: np.ndarray
    degrees_of_freedom: np.ndarray
    unexplained: np.ndarray
    """This is the share of the target's variance that the fit leaves."""
    smoothness: np.ndarray
    correlation_score: np.ndarray


def residual_statistics(fit: FitState) -> ResidualStatistics:
    linear, samples = fit.linear, fit.data.samples
    parameters = (linear.column_norms > 0).sum(1)
    usable = fit.success & ~fit.exact & np.isfinite(linear.loss) & (samples - parameters >= MIN_DEGREES_OF_FREEDOM)
    usable &= not isinstance(fit.data.loss, RobustLoss)
    freedom, squares = samples - parameters, linear.residual_norms**2
    of_columns, autocorrelation = linear.autocorrelations[:, :-1].sum(1), linear.autocorrelations[:, -1]
    # Fitting removes smooth components from the noise, which lowers its autocorrelation (Durbin and Watson, 1950).
    score = (np.arctanh(autocorrelation) + of_columns / freedom) * np.sqrt(freedom)
    unexplained, smoothness = squares / fit.data.centred_norms**2, of_columns / parameters
    columns = squares / freedom, freedom, unexplained, smoothness, score
    return ResidualStatistics(*(np.where(usable, column, np.nan) for column in columns))


def is_only_noise(statistics: ResidualStatistics, noise_is_known: bool) -> np.ndarray:
    """Flag the fits whose residual passes as noise. If `noise_is_known`, its variance should be 1."""
    variance, freedom, unexplained, smoothness, correlation = statistics
    is_smooth = (smoothness >= MIN_SMOOTHNESS) & (np.arctanh(smoothness) * np.sqrt(freedom) >= MAX_SCORE)
    limit = _score_limit(correlation)
    is_white = (correlation <= np.where(is_smooth, limit, MAX_SCORE)) & (unexplained <= MAX_UNEXPLAINED)

    eligible = is_white if noise_is_known else is_white & (unexplained <= MAX_UNEXPLAINED_AT_FLOOR)
    level = 1.0 if noise_is_known else _noise_floor(variance[eligible], freedom[eligible])
    excess = _chi_squared_score(variance / level, freedom)
    score = np.where(is_smooth, (excess + correlation) / np.sqrt(2), excess)  # Stouffer's method
    at_level = eligible & (score <= _score_limit(score)) & (np.abs(excess) <= MAX_SCORE)

    # Among many misfits some look white by chance. There the level decides, unless each example has its own.
    by_correlation = is_white & is_smooth
    has_own_levels = 2 * (at_level & by_correlation).sum() < by_correlation.sum() >= np.isfinite(variance).sum() / 2
    return at_level | by_correlation if limit > STRICT_SCORE or has_own_levels else at_level


def _score_limit(scores: np.ndarray) -> float:
    """Return a lenient limit if no more scores are high than chance explains, and otherwise the strict one."""
    count, high = np.isfinite(scores).sum(), (scores > STRICT_SCORE).sum()
    chance = ndtr(-STRICT_SCORE)
    if not count or (high > 2 * chance * count and bdtrc(high - 1, count, chance) < CHANCE):
        return STRICT_SCORE
    return min(MAX_SCORE, -ndtri(CHANCE / count))


def _chi_squared_score(ratio: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Convert chi-squared per degree of freedom to a normal score (Wilson and Hilferty, 1931)."""
    spread = 2 / (9 * freedom)
    return (np.cbrt(ratio) - 1 + spread) / np.sqrt(spread)


def _noise_floor(variance: np.ndarray, freedom: np.ndarray) -> float:
    """Return the variance of the lowest cluster, if that is as narrow as noise makes it and stands out. Or else NaN."""
    if len(variance) < 3:
        return np.nan
    level, members = np.partition(variance, 2)[2], 0
    while (inside := _chi_squared_score(variance / level, freedom) <= STRICT_SCORE).sum() > members:
        level, members = np.median(variance[inside]), inside.sum()
    # Wrong minima have variances of all sizes, so about as many lie in an equally wide band above.
    width = (1 + STRICT_SCORE * np.sqrt(2 / freedom)) ** 2
    above = (~inside & (_chi_squared_score(variance / (level * width), freedom) <= STRICT_SCORE)).sum()
    return level if members - above >= 1.5 * np.sqrt(members + above) else np.nan
