"""Classifying a set as hard, ordinary or easy, from trials on a sample of its examples."""

import numpy as np

from methods.auto.learning import can_learn
from methods.auto.search import Search
from methods.descent.hessians import dot
from methods.descent.trust_region import converge
from methods.machinery.meter import to_numpy

HARD_SAMPLE_SIZE, EASY_SAMPLE_SIZE = 24, 64
TRIAL_SHARE = 0.25
"""The sample may use this share of its examples' allowance on ordinary restarts before the set is called hard."""
BOX_PIERCE_CRITICAL_VALUE = 11.3
"""This is the 99th percentile of chi-squared with three degrees of freedom, which white noise rarely exceeds."""
MIN_EASY_SET_SIZE = 512
"""A smaller set is never treated as easy, because it is quick to search in full."""


def is_hard(search: Search) -> bool:
    """Tell whether ordinary restarts leave most of a sample unsolved, on a task that can pay for a network.

    An inexact fit counts as solved if the first two descents agree on it, or if its residual is white noise.
    """
    task, stopping = search.task, search.stopping
    if not can_learn(task):
        return False
    sample = np.sort(search.scaled.rng.permutation(task.n)[:HARD_SAMPLE_SIZE])
    call_limit = task.calls + TRIAL_SHARE * len(sample) * task.calls_left / task.n
    search.start(sample)
    if (stopping.confirmations[sample] >= 2).mean() >= 0.5:
        return False
    while stopping.exact[sample].mean() < 0.5 and not _residuals_are_white(search, sample):
        if task.calls >= call_limit:
            return True
        search.run_round(sample[~stopping.exact[sample]], 1)
    return False


def _residuals_are_white(search: Search, index: np.ndarray) -> bool:
    """Tell whether a third of these examples have an autocorrelated target but an uncorrelated residual."""
    if not search.task.least_squares:
        return False
    targets = to_numpy(search.task.target[index]).reshape(len(index), -1)
    residuals = search.scaled.outputs(search.strategies.incumbents(index), index) - targets
    correlated = _box_pierce(targets) > 4 * BOX_PIERCE_CRITICAL_VALUE
    return bool((correlated & (_box_pierce(residuals) < BOX_PIERCE_CRITICAL_VALUE)).mean() >= 1 / 3)


def _box_pierce(series: np.ndarray) -> np.ndarray:
    """Return each row's portmanteau statistic (Box and Pierce, 1970) over the first three lags."""
    series = series - series.mean(1, keepdims=True)
    autocorrelations = [dot(series[:, lag:], series[:, :-lag]) / dot(series, series) for lag in (1, 2, 3)]
    return series.shape[1] * np.square(autocorrelations).sum(0)


def first_descents(search: Search) -> None:
    """Start every example. If restarts do not help a sample of a large set, most are accepted after one descent."""
    task, initial_guess = search.task, search.strategies.initial_guess
    if task.n < MIN_EASY_SET_SIZE or not search.sharing:
        search.start(np.flatnonzero(~search.started))
        return
    sample, rest = map(np.sort, np.split(search.scaled.rng.permutation(task.n), [EASY_SAMPLE_SIZE]))
    search.descend(initial_guess(sample), sample)
    if _restarts_improve(search, sample):
        search.start(rest[~search.started[rest]])
        return
    converge(search.scaled, initial_guess(rest), rest)
    # Descents that ended in a wrong minimum tend to have the highest losses, so those are restarted first.
    rest, size = rest[np.argsort(-search.stopping.best_loss[rest], kind="stable")], EASY_SAMPLE_SIZE
    while len(rest):
        batch, rest, size = rest[:size], rest[size:], 2 * size
        if not _restarts_improve(search, batch):
            break
    search.stopping.accepted[rest] = True


def _restarts_improve(search: Search, index: np.ndarray) -> bool:
    """Restart each of these examples five times, and tell whether any of them improved."""
    stopping, strategies = search.stopping, search.strategies
    index = index[~stopping.exact[index]]
    previous_loss = stopping.best_loss[index]
    search.screen(index)
    distant = [strategies.best_screened, strategies.best_screened, strategies.quasi_random]
    search.restart(index, [*distant, strategies.medium_perturbation, strategies.small_perturbation])
    return bool(stopping.improves(stopping.best_loss[index], previous_loss).any())
