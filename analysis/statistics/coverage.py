"""Which cells have a result, and whether those results can be compared."""

from collections.abc import Sequence

import pandas as pd

from analysis.errors import ResultsError
from analysis.loading.labels import meant_by
from analysis.results import Results
from analysis.schema import CELL_KEY
from analysis.statistics.memo import remembered

SET_KEY = ["problem", "n", "seed"]
"""These columns identify a set of examples. Every method is given the same sets."""
GAPS = ["failed", "missing"]
"""A gap is a planned cell with no result. These columns count the two kinds, and a timeout counts as failed."""


def in_order(frame: pd.DataFrame, *inner: str) -> pd.DataFrame:
    """Sort by cell and then by `inner`, so that the rounding of sums does not depend on the order of stored rows."""
    # pandas cannot merge two empty frames on Arrow-backed strings.
    text = str if len(frame) else object
    typed = frame.astype({"problem": text, "method": text, "n": "int64", "seed": "int64"})
    return typed.sort_values([*CELL_KEY, *inner], ignore_index=True)


@remembered
def finished(results: Results) -> pd.DataFrame:
    """Return the rows of `results.cells` whose status is ok."""
    return in_order(results.cells[results.cells["status"] == "ok"])


@remembered
def coverage(results: Results) -> pd.DataFrame:
    """Return each planned or stored cell with its `status` (ok, failed, timeout or missing), `error` and `GAPS`."""
    return _with_status(results.planned, results.cells)


def full_factorial(cells: pd.DataFrame) -> pd.DataFrame:
    """Extend rows of `coverage` to every method on every set of examples. The added cells are missing."""
    every = cells[SET_KEY].drop_duplicates().merge(cells[["method"]].drop_duplicates(), how="cross")
    return _with_status(every, cells)


def _with_status(planned: pd.DataFrame, stored: pd.DataFrame) -> pd.DataFrame:
    planned, stored = in_order(planned[CELL_KEY]).drop_duplicates(), in_order(stored[[*CELL_KEY, "status", "error"]])
    cells = in_order(planned.merge(stored, how="outer", on=CELL_KEY))
    status = cells["status"].astype(object).fillna("missing")
    return cells.assign(status=status, failed=status.isin(["failed", "timeout"]), missing=status == "missing")


def with_lacking(cells: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
    """Add `lacking` to rows of `coverage`. It marks the cells that finished but have no row in `values`."""
    has_value = pd.MultiIndex.from_frame(cells[CELL_KEY]).isin(pd.MultiIndex.from_frame(values[CELL_KEY]))
    return cells.assign(lacking=(cells["status"] == "ok") & ~has_value)


def has_gaps(table: pd.DataFrame) -> bool:
    """Return whether a statistic counts a failed or missing cell, be it a method's own or the baseline's."""
    return bool((table.filter([*GAPS, "unpaired"]) > 0).any(axis=None))


def at_largest_size(rows: pd.DataFrame, group: Sequence[str] = ("problem",)) -> pd.DataFrame:
    """Keep the rows of one `n` in each group: the largest of the sizes that the most methods have rows for."""
    counts = rows.groupby([*group, "n"], as_index=False).agg(methods=("method", "nunique"))
    sizes = counts.sort_values(["methods", "n"]).drop_duplicates(group, keep="last")
    return rows.merge(sizes[[*group, "n"]])


def judged_by_error(results: Results) -> set[str]:
    """Return the problems on which methods are ranked by parameter error."""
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
    """Return the label that `--baseline word` selects. A grid gives its first setting, whatever its results are."""
    labels = sorted(set(coverage(results)["method"]), key=lambda label: (label != word, label))
    return next(iter(meant_by(word, labels)), word)


def missing_baseline_message(results: Results, baseline: str) -> str | None:
    """Say what to do if the baseline has no result at all. Return None if it has one."""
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
