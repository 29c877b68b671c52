"""95% intervals from resampling seeds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

RESAMPLES = 2000


@dataclass(frozen=True)
class Estimate:
    """One problem's mean of a fraction for each method, and how it moves when seeds are resampled."""

    mean: np.ndarray
    """(methods,)"""
    covariance: np.ndarray
    """(methods, methods). All methods are resampled with the same seeds, so differences are paired."""
    seeds: int
    """The most seeds that any size has."""
    examples: int
    """Distinct examples behind the mean."""


def estimate(values: np.ndarray, sizes: np.ndarray, seeds: np.ndarray) -> Estimate:
    """The mean over sizes of the mean over seeds. `values` is (sets, methods), a set being one (n, seed)."""
    distinct, seed_index = np.unique(seeds, return_inverse=True)
    draws = np.random.default_rng(0).multinomial(len(distinct), np.full(len(distinct), 1 / len(distinct)), RESAMPLES)
    means, shifts, most = [], np.zeros((RESAMPLES, values.shape[1])), 0
    for size in np.unique(sizes):
        rows = sizes == size
        weights = draws[:, seed_index[rows]].astype(float)
        means.append(values[rows].mean(axis=0))
        # A resample with none of this size's seeds leaves the size at its mean.
        shifts += weights @ (values[rows] - means[-1]) / np.maximum(weights.sum(axis=1, keepdims=True), 1)
        most = max(most, int(rows.sum()))
    shifts /= len(means)
    largest = np.zeros(len(distinct), dtype=int)
    np.maximum.at(largest, seed_index, sizes)
    return Estimate(np.mean(means, axis=0), shifts.T @ shifts / RESAMPLES, most, int(largest.sum()))


def margins(problems: Sequence[Estimate]) -> np.ndarray:
    """Half the width of each method's interval, for the mean over these problems. NaN with one seed."""
    return _margin(problems, [np.diag(problem.covariance) for problem in problems])


def difference_margins(problems: Sequence[Estimate]) -> np.ndarray:
    """As `margins`, for the difference between each two methods: (methods, methods)."""
    covariances = [problem.covariance for problem in problems]
    return _margin(problems, [np.add.outer(np.diag(c), np.diag(c)) - 2 * c for c in covariances])


def _margin(problems: Sequence[Estimate], variances: list[np.ndarray]) -> np.ndarray:
    from scipy.special import stdtrit  # slow to import, and only intervals need it

    if any(problem.seeds < 2 for problem in problems):
        return np.full(variances[0].shape, np.nan)
    # Percentiles of the resamples would be far too narrow: with two seeds they cover the truth half of
    # the time. Student's t on the resampled deviation holds 95%. Problems add up as in Welch's test.
    freedom = np.array([problem.seeds - 1 for problem in problems]).reshape(-1, *[1] * variances[0].ndim)
    parts = np.maximum(variances, 0) * (freedom + 1) / freedom / len(problems) ** 2
    total = parts.sum(axis=0)
    with np.errstate(invalid="ignore"):
        pooled_freedom = np.nan_to_num(1 / ((parts / total) ** 2 / freedom).sum(axis=0), nan=1.0)
    # Seeds that happen to agree prove no more than the rule of three allows for so many examples.
    floor = 3 / sum(problem.examples for problem in problems)
    return np.maximum(stdtrit(pooled_freedom, 0.975) * np.sqrt(total), floor)
