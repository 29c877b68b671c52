"""What a sample of the examples tells about the others: whether they are hard, ordinary or need one descent."""

import numpy as np

from methods.auto.learning import can_learn
from methods.auto.search import Search
from methods.descent.trust_region import converge

HARD_SAMPLE = 24
TRIAL_SHARE = 0.25
"""Of an example's allowance: what plain restarts get on the sample before the problem is called hard."""
EASY_SAMPLE = 64
SMALLEST_EASY_SET = 512
"""A smaller set is quick to search in full."""


def is_hard(search: Search) -> bool:
    """Whether plain restarts leave most of a sample unsolved, where there are calls enough to do better."""
    task, doubt = search.task, search.doubt
    if not can_learn(task):
        return False
    sample = np.sort(search.starts.rng.permutation(task.n)[:HARD_SAMPLE])
    allowed = task.calls + TRIAL_SHARE * len(sample) * task.calls_left / task.n
    search.begin(sample)
    while doubt.exact[sample].mean() < 0.5 and not doubt.shows_noise(sample):
        if task.calls >= allowed:
            return True
        search.round(sample[~doubt.exact[sample]], 1)
    return False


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
