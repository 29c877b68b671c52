"""A part of the results."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from analysis.errors import ResultsError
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
    return replace(narrow, examples=with_known_losses(narrow.examples, source), notes=(*results.notes, note))


def labels_for(results: Results, kind: str, words: Sequence[str]) -> set[str]:
    """The labels of methods or problems that these words mean. A word that is no label may be a name."""
    labels, names = (
        sorted(set(coverage(results)[kind])),
        results.cells[[kind, f"{kind}_name"]].drop_duplicates().to_numpy(),
    )
    found = set()
    for word in words:
        meant = [label for label in labels if label.casefold() == word.casefold()]
        meant = meant or [label for label, name in names if name.casefold() == word.casefold()]
        if not meant:
            raise ResultsError(f'--{kind}s: the results have no {kind} "{word}"; they have {listed(labels, 20)}')
        found.update(meant)
    return found
