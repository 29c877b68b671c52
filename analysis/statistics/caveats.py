"""Diagnostics: checks for anything that could make the tables misleading, each with a sentence for the reader."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from analysis.loading.labels import grid_of
from analysis.metrics import FALLBACK_RELATIVE_ATOL
from analysis.numerical_faults import numerical_faults
from analysis.results import Results
from analysis.schema import CELL_KEY
from analysis.statistics.accuracy import errors_by_example
from analysis.statistics.averages import ROW_KEY
from analysis.statistics.comparison import example_losses, has_baseline, is_solved
from analysis.statistics.costs import costs_by_cell
from analysis.statistics.coverage import SET_KEY, coverage, finished, judged_by_error, missing_baseline_message
from analysis.text import listed


def diagnostics(results: Results, baseline: str, solved: str = "reference") -> list[str]:
    """Return the notes of `results`, and then a sentence for each check that finds something."""
    cells = coverage(results)
    if cells.empty:
        return []
    examples = example_losses(results)
    return [
        *results.notes,
        *_check_completeness(results, cells, baseline),
        *_check_fairness(results, cells),
        *_check_numerics(finished(results)),
        *_describe_measurements(finished(results)),
        *_check_tolerances(examples),
        *_check_parameters(results, examples.assign(solved=is_solved(examples, solved))),
    ]


def _check_completeness(results: Results, cells: pd.DataFrame, baseline: str) -> Iterator[str]:
    counts = cells["status"].value_counts()
    words = {"failed": "failed", "timeout": "timed out", "missing": "missing"}
    if gaps := [f"{counts[status]} {word}" for status, word in words.items() if status in counts]:
        yield f"Incomplete: of {len(cells)} cells, {', '.join(gaps)}. Running the sweep again computes only those."
    sets = cells[SET_KEY].assign(paired=has_baseline(cells, baseline)).drop_duplicates()
    if message := missing_baseline_message(results, baseline):
        yield message
    elif len(unpaired := sets[~sets["paired"]]):
        yield (
            f'The baseline "{baseline}" has no result on {len(unpaired)} of {len(sets)} sets of examples '
            f"({listed(sorted(set(unpaired['problem'])))}). "
            f"They are in no score until it is run on them, with --methods {baseline}."
        )


def _check_fairness(results: Results, cells: pd.DataFrame) -> Iterator[str]:
    """Look for tuned methods, for differing budgets, code and machines, and for a method with nothing to beat."""
    costs = costs_by_cell(results)
    settings = Counter(grid_of(label) for label in sorted(set(cells["method"])))
    if tried := [f"{count} of {grid}" for grid, count in settings.items() if grid and count > 1]:
        yield f"Settings tried: {listed(tried)}. Picking the best on these same seeds flatters a method."
    if costs["budget"].nunique() > 1:
        methods = costs.groupby("budget")["method"].unique()
        groups = "; ".join(f"{budget} for {listed(sorted(names))}" for budget, names in methods.items())
        yield f"Budgets differ, so this is no comparison at equal cost. Calls allowed per example: {groups}."
    variants = costs.groupby(ROW_KEY)["fingerprint"].nunique(dropna=False)
    if mixed := [f"{method} on {problem}" for problem, method in variants.index[variants > 1]]:
        advice = "`jpobench status` shows the stale ones"
        yield f"Cells with different options or code share one label: {listed(mixed)}; {advice}."
    if (machines := costs["machine"].nunique()) > 1:
        advice = "Compare seconds only under the same letter"
        yield f"Cells ran on {machines} kinds of machine, marked with letters. {advice}."
    has_reference = np.isfinite(results.examples["reference_loss"].to_numpy(dtype=float, na_value=np.nan))
    methods = costs.groupby("problem")["method"].nunique()
    if alone := sorted(set(methods.index[methods == 1]) - set(results.examples.loc[has_reference, "problem"].unique())):
        yield f"With one method and no reference loss, share solved says nothing on {listed(alone)}."


def _check_numerics(cells: pd.DataFrame) -> Iterator[str]:
    """Look for methods that often met a diverged simulation, or a gradient that is not finite."""
    columns = ["forward_calls", "gradient_calls", "diverged_calls", "nonfinite_gradients"]
    found: dict[tuple[str, str], dict[str, float]] = defaultdict(dict)
    for (problem, method), counts in cells.dropna(subset=columns).groupby(ROW_KEY)[columns].sum().iterrows():
        for fault, share in numerical_faults(counts):
            found[problem, fault][method] = share
    for (problem, fault), shares in found.items():
        yield f"On {problem}, with {listed(list(shares))}, up to {max(shares.values()):.0%} {fault}."


_DATA_CREDITS = {
    "xrr-films": "The Schreiber group at the University of Tübingen measured and fitted the X-ray curves "
    "(doi 10.5281/zenodo.6497438)."
}


def _describe_measurements(cells: pd.DataFrame) -> Iterator[str]:
    measured = cells.dropna(subset="measurements")
    for count, problems in measured.groupby("measurements")["problem"].unique().items():
        yield (
            f"The examples of {listed(list(problems))} are {count:,.0f} measurements. A seed chooses which N "
            "of them are solved, and the methods' random numbers. Seeds share measurements, so the intervals do not "
            "show how the methods would do on other data. The truth, if any, is a reference fit."
        )
    yield from (credit for name, credit in _DATA_CREDITS.items() if (measured["problem_name"] == name).any())


def _check_tolerances(examples: pd.DataFrame) -> Iterator[str]:
    examples = examples.assign(start_solved=is_solved(examples, "reference", "blind_loss"))
    for problem, rows in examples.groupby("problem"):
        if rows["atol_reduced"].any():
            yield (
                f"The losses of {problem} are too small for its tie_atol, under which doing nothing would solve it. "
                f"Here, ties are {FALLBACK_RELATIVE_ATOL:g} of the loss at the start instead."
            )
        if (share := rows["start_solved"].mean()) > 0.5:
            yield f"On {problem}, the start already counts as solved for {share:.0%} of the examples."


def _check_parameters(results: Results, examples: pd.DataFrame) -> Iterator[str]:
    """Look for large parameter errors. They show a fault of the loss only where the fits count as solved."""
    both = examples[[*CELL_KEY, "example", "solved"]].merge(errors_by_example(results), on=[*CELL_KEY, "example"])
    for problem, rows in both[~both["problem"].isin(judged_by_error(results))].groupby("problem"):
        per_size = rows.groupby(["method", "n", "seed"])[["error", "blind"]].mean().groupby(["method", "n"]).mean()
        means, far = per_size.groupby("method").mean(), rows.loc[rows["solved"], "error"] > 0.1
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
