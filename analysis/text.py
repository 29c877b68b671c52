"""Lists, counts and labels as they are written in messages, tables and figures."""

import unicodedata
from collections.abc import Iterable

import numpy as np


def listed(items: list[str], most: int = 8) -> str:
    """Join the first `most` items with commas, and say how many more there are."""
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def number_ranges(numbers: Iterable[int]) -> str:
    """List distinct numbers in order, and shorten runs of three or more: "1, 2, 5 to 9"."""
    values = np.unique(list(numbers))
    runs = np.split(values, np.flatnonzero(np.diff(values) > 1) + 1)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs)


def printable(text: str) -> str:
    """Replace line breaks and control characters, which a terminal would obey and LaTeX would reject, with spaces."""
    if text.isprintable():
        return text
    return "".join(" " if unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp") else char for char in text)
