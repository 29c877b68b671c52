"""Which cells have a result, and whether those results can be compared."""

import pandas as pd

from analysis.errors import ResultsError
from analysis.loading.labels import meant_by
from analysis.results import Results
from analysis.schema import CELL_KEY

SET_KEY = ["problem", "n", "seed"]
"""The columns that name a set of examples, which every method meets."""


def in_order(frame: pd.DataFrame, *inner: str) -> pd.DataFrame:
    """Sorted by cell. Sums are rounded in this order, so that row order never reaches a table."""
    # pandas cannot merge two empty frames on Arrow-backed strings.
    text = str if len(frame) else object
    typed = frame.astype({"problem": text, "method": text, "n": "int64", "seed": "int64"})
    return typed.sort_values([*CELL_KEY, *inner], ignore_index=True)


def finished(results: Results) -> pd.DataFrame:
    """The rows of `results.cells` that have examples."""
    return in_order(results.cells[results.cells["status"] == "ok"])


def coverage(results: Results) -> pd.DataFrame:
    """One row per planned or stored cell, with its `status` (ok, failed, timeout, missing) and `error`."""
    stored = in_order(results.cells[[*CELL_KEY, "status", "error"]])
    planned = in_order(results.planned[CELL_KEY]).drop_duplicates()
    cells = planned.merge(stored, how="outer", on=CELL_KEY)
    cells["status"] = cells["status"].astype(object).fillna("missing")
    return in_order(cells)


def count_gaps(cells: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The numbers of `failed` (timeouts included) and `missing` cells in each group."""
    flags = cells.assign(failed=cells["status"].isin(["failed", "timeout"]), missing=cells["status"] == "missing")
    return flags.groupby(keys, as_index=False)[["failed", "missing"]].sum()


def judged_by_error(results: Results) -> set[str]:
    """The problems on which methods are ranked by parameter error."""
    return set(results.cells.loc[results.cells["judged_by"] == "error", "problem"])


def check_comparable(results: Results) -> None:
    """Raise ResultsError if one label stands for different problems, whose losses cannot be paired."""
    variants = finished(results).groupby("problem")["problem_fingerprint"].nunique()
    if mixed := list(variants.index[variants > 1]):
        raise ResultsError(
            f'the cells of "{mixed[0]}" were computed with different options or code of the problem, so '
            "their losses cannot be compared; run the whole sweep again, or give each variant its own label"
        )


def baseline_among(results: Results, word: str) -> str:
    """The label that this word means. Of a grid it is the first setting, which is not picked for its results."""
    labels = sorted(set(coverage(results)["method"]), key=lambda label: (label != word, label))
    return next(iter(meant_by(word, labels)), word)


def baseline_advice(results: Results, baseline: str) -> str | None:
    """What to do if the baseline has no result at all; None if it has one."""
    methods = sorted(set(finished(results)["method"]))
    if baseline in methods:
        return None
    if (coverage(results)["method"] == baseline).any():
        remedy = "Its cells failed or have not run yet: run the sweep again"
    else:
        remedy = f"Add it by running again with --methods {baseline} and the same --out"
    if methods:
        remedy += f", or choose another with `jpobench report --baseline` ({', '.join(methods[:10])})"
    return f'The baseline "{baseline}" has no results, so nothing is scored against it. {remedy}.'
