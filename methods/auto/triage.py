"""What a sample of the examples tells about the others: whether they are hard, ordinary or need one descent."""

import numpy as np

from methods.auto.learning import can_learn
from methods.auto.search import Search
from methods.descent.curvature import dot
from methods.descent.trust_region import converge
from methods.machinery.meter import to_numpy

HARD_SAMPLE = 24
TRIAL_SHARE = 0.25
"""Of an example's allowance: what plain restarts get on the sample before the problem is called hard."""
WHITE = 11.3
"""White noise has less order than this 99 times in 100."""
EASY_SAMPLE = 64
SMALLEST_EASY_SET = 512
"""A smaller set is quick to search in full."""


def is_hard(search: Search) -> bool:
    """Whether plain restarts leave most of a sample unsolved, where there are calls enough to do better.

    An inexact fit counts as solved if two descents from far apart agree on it, or if it leaves only noise.
    """
    task, doubt = search.task, search.doubt
    if not can_learn(task):
        return False
    sample = np.sort(search.starts.rng.permutation(task.n)[:HARD_SAMPLE])
    allowed = task.calls + TRIAL_SHARE * len(sample) * task.calls_left / task.n
    search.begin(sample)
    if (doubt.confirmations[sample] >= 2).mean() >= 0.5:
        return False
    while doubt.exact[sample].mean() < 0.5 and not _leaves_white_noise(search, sample):
        if task.calls >= allowed:
            return True
        search.round(sample[~doubt.exact[sample]], 1)
    return False


def _leaves_white_noise(search: Search, index: np.ndarray) -> bool:
    """Whether a third of these examples have an ordered target and a residual with no order left in it."""
    if not search.task.least_squares:
        return False
    targets = to_numpy(search.task.target[index]).reshape(len(index), -1)
    residuals = search.landscape.outputs(search.starts.incumbents(index), index) - targets
    return bool(((_order(targets) > 4 * WHITE) & (_order(residuals) < WHITE)).mean() >= 1 / 3)


def _order(rows: np.ndarray) -> np.ndarray:
    """The statistic of Box and Pierce (1970), over the first three lags."""
    rows = rows - rows.mean(1, keepdims=True)
    correlations = [dot(rows[:, lag:], rows[:, :-lag]) / dot(rows, rows) for lag in (1, 2, 3)]
    return rows.shape[1] * np.square(correlations).sum(0)


def descend_once(search: Search) -> None:
    """Begin on every example. In a large set whose sample gains nothing from restarts, most get one descent."""
    task, starts = search.task, search.starts
    if task.n < SMALLEST_EASY_SET or not search.sharing:
        search.begin(np.flatnonzero(~search.has_begun))
        return
    sample, rest = map(np.sort, np.split(starts.rng.permutation(task.n), [EASY_SAMPLE]))
    search.descend(starts.given(sample), sample)
    if _restarts_pay(search, sample):
        search.begin(rest[~search.has_begun[rest]])
        return
    converge(search.landscape, starts.given(rest), rest)
    # Those that went astray have the highest losses, so they are tried from the top.
    rest, size = rest[np.argsort(-search.doubt.loss[rest], kind="stable")], EASY_SAMPLE
    while len(rest):
        batch, rest, size = rest[:size], rest[size:], 2 * size
        if not _restarts_pay(search, batch):
            break
    search.doubt.settled[rest] = True


def _restarts_pay(search: Search, index: np.ndarray) -> bool:
    """Whether any of these examples gains from a few restarts."""
    starts, index = search.starts, index[~search.doubt.exact[index]]
    before = search.doubt.loss[index]
    search.screen(index)
    search.restart(index, [starts.screened, starts.screened, starts.anywhere, starts.hopped, starts.nudged])
    return bool(search.doubt.beats(search.doubt.loss[index], before).any())
