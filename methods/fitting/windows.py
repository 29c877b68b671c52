"""Where a method is to search. It needs finite ranges of a sensible size, and bounds may be neither."""

from dataclasses import dataclass

import numpy as np

from methods.fitting.bounds import Box

BOUNDLESS = 1e6
"""A range this many times wider than its start, and than 1, stands for no bound at all."""
WIDE = 1e3
"""A range this many times wider than a value is too coarse for it on an even axis."""
REACHES = (30, 1e3, 1e6, 1e6)
"""How many times its magnitude a parameter with no bound may grow, in each further search."""


@dataclass(frozen=True)
class Window:
    """Arrays are (n, d), or (1, d) where the examples agree."""

    low: np.ndarray
    high: np.ndarray
    start: np.ndarray
    knee: np.ndarray
    """The axis is even below this magnitude and logarithmic above it. Infinite for an even axis."""


def _boundless(box: Box) -> np.ndarray:
    return np.isinf(box.width) | (box.chosen & (box.width >= BOUNDLESS * np.maximum(np.abs(box.start), 1)))


def may_need_more(box: Box) -> bool:
    """Whether the first window is a guess, so that a budget should keep calls for another."""
    return bool((box.width >= BOUNDLESS * np.maximum(np.abs(box.guess), 1)).any())


def first_window(box: Box) -> Window:
    """The bounds. Where there are none, from zero to twice the user's start: that keeps its sign and its basin."""
    boundless = _boundless(box)
    reach = box.size * (1 if box.chosen else WIDE)
    low = np.where(boundless, np.maximum(box.low, box.start - reach), box.low)
    high = np.where(boundless, np.minimum(box.high, box.start + reach), box.high)
    # A method that may leave the bounds may start far outside them.
    low, high = np.where(low > high, box.start - reach, low), np.where(low > high, box.start + reach, high)
    return Window(low, high, box.start, np.where(boundless & (not box.chosen), box.size, np.inf))


def next_window(box: Box, x: np.ndarray, attempt: int) -> Window:
    """For examples that failed at x: wider where there is no bound, and finer about x."""
    boundless, size = _boundless(box), box.size
    knee = np.maximum(np.abs(x), size / WIDE ** (attempt + 1))
    far = REACHES[attempt] * np.maximum(np.abs(x), size)
    low, high = -far, far
    if attempt == 0:
        low, high = np.where(x >= knee, 0, low), np.where(x <= -knee, 0, high)
        # From the middle of a vast range, the first search got nowhere that is worth keeping.
        lost = ~boundless & (box.width > WIDE * size) & (np.abs(x) > WIDE * size)
        x, knee = np.where(lost.any(1, keepdims=True), box.guess, x), np.where(lost, size, knee)
    low = np.where(boundless & (high > box.low), np.maximum(box.low, low), np.where(boundless, low, box.low))
    high = np.where(boundless & (low < box.high), np.minimum(box.high, high), np.where(boundless, high, box.high))
    return Window(low, high, x, np.where(boundless | (box.width > WIDE * knee), knee, np.inf))
