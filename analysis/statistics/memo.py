"""Computing a frame once for a report, however many of its statistics need it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps

import pandas as pd

from analysis.results import Results

_frames: ContextVar[dict[tuple[str, int], tuple[Results, pd.DataFrame]] | None] = ContextVar("frames", default=None)


@contextmanager
def remembering() -> Iterator[None]:
    """Keep the frames of `remembered` functions. Outside this, nothing is kept, since a user may edit the results."""
    token = _frames.set({})
    try:
        yield
    finally:
        _frames.reset(token)


def remembered(function: Callable[[Results], pd.DataFrame]) -> Callable[[Results], pd.DataFrame]:
    @wraps(function)
    def lookup(results: Results) -> pd.DataFrame:
        if (frames := _frames.get()) is None:
            return function(results)
        if (key := (function.__qualname__, id(results))) not in frames:
            frames[key] = results, function(results)  # holding the results keeps their id from being used again
        return frames[key][1].copy()

    return lookup
