"""What a reader must know before trusting the tables."""

import numpy as np
import pandas as pd

from analysis.results import Results
from analysis.statistics.averages import ROW_KEY
from analysis.statistics.costs import costs_by_cell
from analysis.statistics.coverage import baseline_advice, coverage


def caveats(results: Results, baseline: str) -> list[str]:
    """Plain sentences on gaps, budgets, machines and options. Empty for a complete, uniform sweep."""
    cells, costs = coverage(results), costs_by_cell(results)
    if cells.empty:
        return []
    notes = [_gaps(cells), _baseline(results, cells, baseline), _budgets(costs), _options(costs)]
    if (machines := costs["machine"].nunique()) > 1:
        notes.append(
            f"Cells ran on {machines} kinds of machine, marked with letters. "
            "Compare seconds only under the same letter."
        )
    notes.append(_unchallenged(results, costs))
    return [*results.notes, *(note for note in notes if note)]


def listed(items: list[str], most: int = 8) -> str:
    """The first few items, and the number of the others."""
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def _gaps(cells: pd.DataFrame) -> str | None:
    counts = cells["status"].value_counts()
    words = {"failed": "failed", "timeout": "timed out", "missing": "missing"}
    gaps = [f"{counts[status]} {word}" for status, word in words.items() if status in counts]
    if not gaps:
        return None
    return f"Incomplete: of {len(cells)} cells, {', '.join(gaps)}. Running the sweep again computes only those."


def _baseline(results: Results, cells: pd.DataFrame, baseline: str) -> str | None:
    if advice := baseline_advice(results, baseline):
        return advice
    sets = cells.assign(has=(cells["method"] == baseline) & (cells["status"] == "ok"))
    has = sets.groupby(["problem", "n", "seed"])["has"].any()
    if has.all():
        return None
    problems = listed(sorted(set(has[~has].index.get_level_values("problem"))))
    return (
        f'The baseline "{baseline}" has no result on {(~has).sum()} of {len(has)} sets of examples '
        f"({problems}). They are in no score until it is run on them, with --methods {baseline}."
    )


def _budgets(costs: pd.DataFrame) -> str | None:
    if costs["budget"].nunique() < 2:
        return None
    methods = costs.groupby("budget")["method"].unique()
    groups = "; ".join(f"{budget} for {listed(sorted(names))}" for budget, names in methods.items())
    return f"Budgets differ, so this is no comparison at equal cost. Calls allowed per example: {groups}."


def _options(costs: pd.DataFrame) -> str | None:
    variants = costs.drop_duplicates([*ROW_KEY, "fingerprint"]).groupby(ROW_KEY).size()
    mixed = [f"{method} on {problem}" for problem, method in variants.index[variants > 1]]
    advice = "`jpobench status` shows the stale ones"
    return f"Cells with different options or code share one label: {listed(mixed)}; {advice}." if mixed else None


def _unchallenged(results: Results, costs: pd.DataFrame) -> str | None:
    known = np.isfinite(results.examples["reference_loss"].to_numpy(dtype=float, na_value=np.nan))
    methods = costs.groupby("problem")["method"].nunique()
    alone = sorted(set(methods.index[methods == 1]) - set(results.examples.loc[known, "problem"].unique()))
    if not alone:
        return None
    return f"With one method and no reference loss, share solved says nothing on {listed(alone)}."
