"""Selecting stored cells by `--problems`, `--methods` and `--sizes`."""

from collections.abc import Collection, Iterable, Sequence

from analysis.loading.folder import Key
from analysis.loading.identity import Row
from analysis.loading.labels import chosen_labels
from harness.errors import InputError


def listed_words(flags: Sequence[str]) -> list[str]:
    """Return the words of a flag that takes A,B and may be repeated."""
    return [word.strip() for flag in flags for word in flag.split(",") if word.strip()]


def listed_sizes(flags: Sequence[str]) -> list[int]:
    if odd := [size for size in listed_words(flags) if not size.isdecimal()]:
        raise InputError(f'--sizes: "{odd[0]}" should be a whole number')
    return [int(size) for size in listed_words(flags)]


def chosen_cells(
    cells: Iterable[tuple[Key, Row]], problems: Sequence[str], methods: Sequence[str], sizes: Sequence[str]
) -> set[Key]:
    """Return the keys of the cells that match all flags. Each row gives the names of its problem and method."""
    rows = dict(cells)
    wanted: dict[int, Collection[object]] = {}
    for place, (kind, flags) in enumerate((("problem", problems), ("method", methods))):
        if flags:
            names = {str(key[place]): row[f"{kind}_name"] for key, row in rows.items()}
            wanted[place] = chosen_labels(kind, listed_words(flags), names)
    if sizes:
        wanted[2] = listed_sizes(sizes)
    chosen = {key for key in rows if all(key[place] in values for place, values in wanted.items())}
    if wanted and not chosen:
        raise InputError("no cell has one of these problems, one of these methods and one of these sizes")
    return chosen
