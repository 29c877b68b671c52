"""Expanding a `grid` of options into one entry for each combination of its values."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any, TypeVar

from analysis.loading.labels import setting_label
from harness.errors import InputError
from harness.planning.sweep import LONGEST_LABEL, MethodEntry, option_spelling

Entry = TypeVar("Entry", bound=MethodEntry)

MOST_SETTINGS = 1000


def expand_grids(entries: Mapping[str, Entry], place: str) -> dict[str, Entry]:
    """Return an entry for each combination, whose `grid` then has one value for each option."""
    found: dict[str, Entry] = {}
    taken = set()
    for label, entry in entries.items():
        if (count := math.prod(map(len, entry.grid.values()))) > MOST_SETTINGS:
            raise InputError(f"{place}.{label}.grid: {count:,} settings are too many; the most is {MOST_SETTINGS:,}")
        for values in product(*entry.grid.values()):
            setting = dict(zip(map(option_spelling, entry.grid), values, strict=True))
            own = setting_label(label, setting)
            if own.casefold() in taken:
                raise InputError(f'{place}: "{own}" is given twice')
            if len(own) > LONGEST_LABEL or not own.isprintable():
                raise InputError(
                    f"{place}.{label}.grid: its values make the label {own[:60]!r}, which should be at most "
                    f"{LONGEST_LABEL} printable characters; write such settings as entries with labels of their own"
                )
            taken.add(own.casefold())
            found[own] = entry.model_copy(update={"grid": {option: [value] for option, value in setting.items()}})
    return found


def with_grid(options: Mapping[str, Any], entry: MethodEntry, label: str, source: str) -> dict[str, Any]:
    """Add the values of an expanded entry to its options. Nothing else may set those, or the label would be wrong."""
    for option in options:
        if option_spelling(option) in entry.grid:
            raise InputError(f'{source}: the option "{option}" of "{label}" belongs to its grid, and is also set')
    return {**options, **{option: value for option, (value,) in entry.grid.items()}}
