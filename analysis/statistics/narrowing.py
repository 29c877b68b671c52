"""Subsets of the results. The cells that a subset leaves out still count towards the lowest known losses."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from analysis.errors import ResultsError
from analysis.loading.labels import chosen_labels, grid_of, hidden_settings
from analysis.results import Results
from analysis.statistics.comparison import with_known_losses
from analysis.statistics.coverage import at_largest_size, coverage, full_factorial
from analysis.text import listed


def narrowed(
    results: Results, *, methods: Sequence[str], problems: Sequence[str], sizes: Sequence[int], baseline: str
) -> Results:
    """Keep only these methods, problems and sizes, and the baseline. An empty list keeps all of its kind."""
    cells = coverage(results)
    chosen: dict[str, Collection[object]] = {}
    if problems:
        chosen["problem"] = _labels(results, "problem", problems)
    if methods:
        chosen["method"] = _labels(results, "method", methods) | {baseline}
    if sizes:
        chosen["n"] = sizes
        if absent := set(sizes) - set(cells["n"]):
            known = listed([str(n) for n in sorted(set(cells["n"]))], 20)
            raise ResultsError(f"--sizes: the results have no N={min(absent)}; they have {known}")
    if not chosen:
        return results

    if (kept := _rows_with(cells, chosen)).empty:
        raise ResultsError("no cell has one of these problems, one of these methods and one of these sizes")
    subset = with_values(results, chosen)
    source = replace(results, cells=results.cells[results.cells["problem"].isin(subset.cells["problem"])])
    note = f"This report shows {len(kept):,} of the {len(cells):,} cells in its results."
    hidden = hidden_settings(set(cells["method"]) - set(kept["method"]), kept["method"], "left out of this report")
    return replace(subset, examples=with_known_losses(subset.examples, source), notes=(*results.notes, note, *hidden))


def with_values(results: Results, chosen: Mapping[str, Collection[object]]) -> Results:
    """Keep in every table the rows that have one of the chosen values, in each of these columns that it has."""
    tables = ("examples", "cells", "curves", "planned", "portraits")
    return replace(results, **{name: _rows_with(getattr(results, name), chosen) for name in tables})


def _rows_with(frame: pd.DataFrame, chosen: Mapping[str, Collection[object]]) -> pd.DataFrame:
    for column in chosen.keys() & set(frame):
        frame = frame[frame[column].isin(chosen[column])]
    return frame.reset_index(drop=True)


def at_largest_sizes(results: Results) -> Results:
    """Keep each problem's largest size on the leaderboard, which is the largest at which any cell has finished."""
    cells = coverage(results)
    is_ok = cells["status"] == "ok"
    candidates = cells[is_ok | ~cells["problem"].isin(cells.loc[is_ok, "problem"])]
    # The leaderboard gives every method a value at every size, so failing at a size cannot remove that size.
    sizes = at_largest_size(full_factorial(candidates))[["problem", "n"]].drop_duplicates()
    subset = restricted_to(results, sizes)
    return replace(subset, examples=with_known_losses(subset.examples, results))


def restricted_to(results: Results, keys: pd.DataFrame) -> Results:
    """Keep the `examples`, `cells` and `planned` that match a row of `keys`, which has some columns of a cell's key."""
    return replace(results, **{name: getattr(results, name).merge(keys) for name in ("examples", "cells", "planned")})


def _labels(results: Results, kind: str, words: Sequence[str]) -> set[str]:
    """Return the labels that `chosen_labels` selects, and all settings of each grid that a word names."""
    names = {label: grid_of(label) or label for label in coverage(results)[kind].unique()}
    names.update(results.cells[[kind, f"{kind}_name"]].drop_duplicates().to_numpy())
    grids = {word.casefold() for word in words}
    return chosen_labels(kind, words, names) | {label for label in names if (grid_of(label) or "").casefold() in grids}
