"""A part of the results."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from analysis.errors import ResultsError
from analysis.loading.labels import chosen_labels, grid_of, hidden_settings
from analysis.results import Results
from analysis.statistics.caveats import listed
from analysis.statistics.comparison import with_known_losses
from analysis.statistics.coverage import coverage


def narrowed(
    results: Results, *, methods: Sequence[str], problems: Sequence[str], sizes: Sequence[int], baseline: str
) -> Results:
    """Only these, where any are named, and the baseline. What the other cells found stays the best known loss."""
    cells = coverage(results)
    chosen: dict[str, Collection[object]] = {}
    if problems:
        chosen["problem"] = labels_for(results, "problem", problems)
    if methods:
        chosen["method"] = labels_for(results, "method", methods) | {baseline}
    if sizes:
        chosen["n"] = sizes
        if absent := set(sizes) - set(cells["n"]):
            known = listed([str(n) for n in sorted(set(cells["n"]))], 20)
            raise ResultsError(f"--sizes: the results have no N={min(absent)}; they have {known}")
    if not chosen:
        return results

    def part(name: str) -> Any:
        frame = getattr(results, name)
        for column in chosen.keys() & set(frame):
            frame = frame[frame[column].isin(chosen[column])]
        return frame.reset_index(drop=True)

    narrow = replace(results, **{name: part(name) for name in ("examples", "cells", "curves", "planned", "portraits")})
    if coverage(narrow).empty:
        raise ResultsError("no cell has one of these problems, one of these methods and one of these sizes")
    source = replace(results, cells=results.cells[results.cells["problem"].isin(narrow.cells["problem"])])
    note = f"This report shows {len(coverage(narrow)):,} of the {len(cells):,} cells in its results."
    shown = set(coverage(narrow)["method"])
    hidden = hidden_settings(set(cells["method"]) - shown, shown, "left out of this report")
    return replace(narrow, examples=with_known_losses(narrow.examples, source), notes=(*results.notes, note, *hidden))


def at_largest_sizes(results: Results) -> Results:
    """Each problem at the largest N at which a cell has finished. The best known losses stay as they were."""
    cells = coverage(results)
    sizes = cells.sort_values("n").assign(done=cells["status"] == "ok").sort_values("done", kind="stable")
    sizes = sizes.drop_duplicates("problem", keep="last")[["problem", "n"]]
    tables = {name: getattr(results, name).merge(sizes) for name in ("examples", "cells", "planned")}
    return replace(results, **tables | {"examples": with_known_losses(tables["examples"], results)})


def labels_for(results: Results, kind: str, words: Sequence[str]) -> set[str]:
    """The labels of methods or problems that these words mean: a label with all settings of its grid, or a name."""
    names = {label: grid_of(label) or label for label in coverage(results)[kind].unique()}
    names.update(results.cells[[kind, f"{kind}_name"]].drop_duplicates().to_numpy())
    grids = {word.casefold() for word in words}
    return chosen_labels(kind, words, names) | {label for label in names if (grid_of(label) or "").casefold() in grids}
