"""95% confidence intervals from a bootstrap over seeds, with Student's t."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_RESAMPLES = 2000


@dataclass(frozen=True)
class Estimate:
    """Each method's mean of some quantity on one problem, and the covariance of these means."""

    mean: np.ndarray  # shape (methods,)
    covariance: np.ndarray  # shape (methods, methods)
    seeds: int  # the most that any size has
    examples: int  # the number of distinct ones behind the mean


def bootstrap(values: np.ndarray, sizes: np.ndarray, seeds: np.ndarray) -> Estimate:
    """Average `values`, which has a row for each (size, seed) and a column for each method, over seeds and then sizes.

    All methods and sizes are resampled with the same seeds, so that differences between methods are paired.
    """
    distinct, seed_index = np.unique(seeds, return_inverse=True)
    draws = np.random.default_rng(0).multinomial(len(distinct), np.full(len(distinct), 1 / len(distinct)), _RESAMPLES)
    means, shifts = [], np.zeros((_RESAMPLES, values.shape[1]))
    for size in np.unique(sizes):
        rows = sizes == size
        weights = draws[:, seed_index[rows]].astype(float)
        means.append(values[rows].mean(axis=0))
        # A resample with none of this size's seeds leaves the size at its mean.
        shifts += weights @ (values[rows] - means[-1]) / np.maximum(weights.sum(axis=1, keepdims=True), 1)
    shifts /= len(means)
    most_seeds = int(np.unique(sizes, return_counts=True)[1].max())
    examples = sum(int(sizes[seeds == seed].max()) for seed in distinct)  # a larger size includes the smaller ones
    return Estimate(np.mean(means, axis=0), shifts.T @ shifts / _RESAMPLES, most_seeds, examples)


def margins(problems: Sequence[Estimate]) -> np.ndarray:
    """Return the half-width of each method's interval for its mean over these problems, or NaN with one seed."""
    return _margin(problems, [np.diag(problem.covariance) for problem in problems])


def difference_margins(problems: Sequence[Estimate]) -> np.ndarray:
    """Return the half-width for the difference between each two methods, with shape (methods, methods)."""
    covariances = [problem.covariance for problem in problems]
    return _margin(problems, [np.add.outer(np.diag(c), np.diag(c)) - 2 * c for c in covariances])


def _margin(problems: Sequence[Estimate], variances: list[np.ndarray]) -> np.ndarray:
    from scipy.special import stdtrit  # slow to import, and only intervals need it

    if any(problem.seeds < 2 for problem in problems):
        return np.full(variances[0].shape, np.nan)
    # Percentiles of the resamples would be far too narrow: with two seeds they cover the truth half of
    # the time. Student's t on the resampled deviation holds 95%. The degrees of freedom are Welch-Satterthwaite's.
    freedom = np.array([problem.seeds - 1 for problem in problems]).reshape(-1, *[1] * variances[0].ndim)
    parts = np.maximum(variances, 0) * (freedom + 1) / freedom / len(problems) ** 2
    total = parts.sum(axis=0)
    with np.errstate(invalid="ignore"):
        pooled_freedom = np.nan_to_num(1 / ((parts / total) ** 2 / freedom).sum(axis=0), nan=1.0)
    # Seeds that happen to agree prove no more than the rule of three allows for so many examples.
    floor = 3 / sum(problem.examples for problem in problems)
    return np.maximum(stdtrit(pooled_freedom, 0.975) * np.sqrt(total), floor)
