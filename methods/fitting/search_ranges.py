"""The ranges that a method searches. They are finite and of a sensible size, while the bounds may be neither."""

from typing import NamedTuple

import numpy as np

from methods.fitting.bounds import Box

UNBOUNDED_RATIO = 1e6
"""Bounds that are this many times wider than both the start and 1 are treated as no bounds."""
WIDE_RATIO = 1e3
"""A range that is this many times wider than a value resolves that value too coarsely on a linear axis."""
GROWTH_FACTORS = (30, 1e3, 1e6, 1e6)
"""In each retry, an unbounded parameter may grow to this many times its magnitude."""


class SearchRanges(NamedTuple):
    """Each array is (n, d), or (1, d) if all examples agree."""

    low: np.ndarray
    high: np.ndarray
    start: np.ndarray
    threshold: np.ndarray
    """The axis is linear below this magnitude and logarithmic above it. Infinity gives a linear axis."""


def is_very_wide(box: Box) -> np.ndarray:
    return box.width >= UNBOUNDED_RATIO * np.maximum(np.abs(box.typical), 1)


def _is_unbounded(box: Box) -> np.ndarray:
    return np.isinf(box.width) | (box.start_given & is_very_wide(box))


def first_ranges(box: Box) -> SearchRanges:
    """Return the bounds. An unbounded parameter ranges from zero to twice the user's start, which keeps its sign."""
    unbounded = _is_unbounded(box)
    radius = box.magnitude * (1 if box.start_given else WIDE_RATIO)
    low = np.where(unbounded, np.maximum(box.low, box.start - radius), box.low)
    high = np.where(unbounded, np.minimum(box.high, box.start + radius), box.high)
    far_outside = low > high  # a method that may leave the bounds may also start outside them
    low, high = np.where(far_outside, box.start - radius, low), np.where(far_outside, box.start + radius, high)
    return SearchRanges(low, high, box.start, np.where(unbounded & (not box.start_given), box.magnitude, np.inf))


def retry_ranges(box: Box, x: np.ndarray, retry: int) -> SearchRanges:
    """Return ranges for examples that failed at x: wider where there is no bound, and with finer resolution near x."""
    unbounded, magnitude = _is_unbounded(box), box.magnitude
    threshold = np.maximum(np.abs(x), magnitude / WIDE_RATIO ** (retry + 1))
    radius = GROWTH_FACTORS[retry] * np.maximum(np.abs(x), magnitude)
    low, high = -radius, radius
    if retry == 0:
        low, high = np.where(x >= threshold, 0, low), np.where(x <= -threshold, 0, high)
        # A search from the middle of a very wide range may have ended far from any plausible value.
        implausible = ~unbounded & (box.width > WIDE_RATIO * magnitude) & (np.abs(x) > WIDE_RATIO * magnitude)
        x = np.where(implausible.any(1, keepdims=True), box.typical, x)
        threshold = np.where(implausible, magnitude, threshold)
    low = np.where(unbounded & (high > box.low), np.maximum(box.low, low), np.where(unbounded, low, box.low))
    high = np.where(unbounded & (low < box.high), np.minimum(box.high, high), np.where(unbounded, high, box.high))
    return SearchRanges(low, high, x, np.where(unbounded | (box.width > WIDE_RATIO * threshold), threshold, np.inf))
