"""What a reader must know before trusting the tables."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from analysis.loading.labels import grid_of
from analysis.results import Results
from analysis.schema import CELL_KEY
from analysis.statistics.accuracy import errors
from analysis.statistics.averages import ROW_KEY
from analysis.statistics.comparison import NARROWED_TIE, goals, losses, reaches, solved_flags
from analysis.statistics.costs import costs_by_cell
from analysis.statistics.coverage import baseline_advice, coverage, judged_by_error

FAR = 0.1
"""A parameter error that no one would call a recovery."""


def caveats(results: Results, baseline: str, solved: str = "reference") -> list[str]:
    """Plain sentences on gaps, budgets, machines, options and what the losses hide."""
    cells, costs = coverage(results), costs_by_cell(results)
    if cells.empty:
        return []
    notes = [_gaps(cells), _baseline(results, cells, baseline), _grids(cells), _budgets(costs), _options(costs)]
    if (machines := costs["machine"].nunique()) > 1:
        notes.append(
            f"Cells ran on {machines} kinds of machine, marked with letters. "
            "Compare seconds only under the same letter."
        )
    examples = solved_flags(losses(results), solved)
    notes += [_unchallenged(results, costs), *_tolerances(examples), *_misleading_losses(results, examples)]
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


def _grids(cells: pd.DataFrame) -> str | None:
    counts = Counter(filter(None, map(grid_of, sorted(set(cells["method"])))))
    if tried := [f"{count} of {grid}" for grid, count in counts.items() if count > 1]:
        return f"Settings tried: {listed(tried)}. Picking the best on these same seeds flatters a method."
    return None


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


def _tolerances(examples: pd.DataFrame) -> Iterator[str]:
    tolerances = examples["tie_atol"], examples["tie_rtol"]
    idle = examples.assign(idle=reaches(examples["blind_loss"], goals(examples, "reference"), *tolerances))
    for problem, share in idle.groupby("problem")[["narrowed", "idle"]].mean().iterrows():
        if share["narrowed"]:
            yield (
                f"The losses of {problem} are too small for its tie_atol, under which doing nothing would solve it. "
                f"Here, ties are {NARROWED_TIE:g} of the loss at the start instead."
            )
        if share["idle"] > 0.5:
            yield f"On {problem}, the start already counts as solved for {share['idle']:.0%} of the examples."


def _misleading_losses(results: Results, examples: pd.DataFrame) -> Iterator[str]:
    """Far answers may only mean weak methods. The loss is to blame if the solved fits are far."""
    both = examples[[*CELL_KEY, "example", "solved"]].merge(errors(results), on=[*CELL_KEY, "example"])
    for problem, rows in both[~both["problem"].isin(judged_by_error(results))].groupby("problem"):
        sizes = rows.groupby(["method", "n", "seed"])[["error", "blind"]].mean().groupby(["method", "n"]).mean()
        means, far = sizes.groupby("method").mean(), rows.loc[rows["solved"], "error"] > FAR
        if (means["error"] >= means["blind"]).all():
            best = means.loc[means["error"].idxmin()]
            yield (
                f"On {problem}, the answers of {listed(list(means.index), 3)} are on average no nearer the truth than "
                f"the start is: a parameter error of {best['error']:.2f} at best, against {best['blind']:.2f}."
            )
        if len(far) and far.mean() > 0.25:
            yield (
                f"On {problem}, a low loss does not mean the right parameters: "
                f"{far.mean():.0%} of the solved fits are over a tenth of the range off."
            )
