"""How far the parameters are from the truth: of the fits, and of a network's predictions for new examples."""

import numpy as np
import pandas as pd

from analysis.loading.identity import is_built_in
from analysis.results import Results
from analysis.schema import CELL_KEY
from analysis.statistics.averages import ALL, ROW_KEY, attach, over_seeds, sum_counts
from analysis.statistics.coverage import check_comparable, count_gaps, coverage, finished, in_order

FIRST_RELEASE_RANGES = {
    "wave-packet": ([26], [230], [128]),
    "ks": ([-0.5, 0.5], [0.5, 1.5], [0, 1]),
    "fluid": ([20, -5, 0], [80, 5, 10], [50, 0, 5]),
    "robotic-arm": ([-1, -2, -2, -2], [1, 2, 2, 2], [0, 0, 0, 0]),
}
"""Low, high and start, which that release did not store."""
PREDICTIONS = {"unseen_loss": "loss", "unseen_error": "error", "seen_loss": "seen_loss", "seen_error": "seen_error"}


def errors(results: Results) -> pd.DataFrame:
    """Each example's `fit_error`, `error` and `blind`, where its truth and its problem's ranges are known."""
    check_comparable(results)
    examples = in_order(
        results.examples[[*CELL_KEY, "example", "fit_x", "x", "truth"]].dropna(subset="truth"), "example"
    )
    parts = [examples.iloc[:0][[*CELL_KEY, "example"]].assign(fit_error=0.0, error=0.0, blind=0.0)]
    for problem, (low, high, start) in _ranges(results).items():
        rows = examples[examples["problem"] == problem]
        if len(rows):
            points = {"fit_error": np.stack(rows["fit_x"]), "error": np.stack(rows["x"]), "blind": start}
            truth = np.stack(rows["truth"])
            with np.errstate(over="ignore"):
                distances = {name: np.sqrt((((x - truth) / (high - low)) ** 2).mean(1)) for name, x in points.items()}
            parts.append(rows[[*CELL_KEY, "example"]].assign(**distances))
    return in_order(pd.concat(parts[1:] or parts), "example")


def errors_by_cell(results: Results) -> pd.DataFrame:
    return errors(results).groupby(CELL_KEY, as_index=False)[["fit_error", "error", "blind"]].mean()


def parameter_error(results: Results) -> pd.DataFrame:
    """The root mean square over parameters of (x - truth) / range, as a mean over examples and then seeds.

    One row per (problem, method, n, stage), with n = "all" for the mean over sizes. `blind` is the same for the
    start. Problems with no truth are left out, and `lacking` counts cells that were stored without ranges.
    """
    per_cell = errors_by_cell(results)
    with_truth = set(results.examples.dropna(subset="truth")["problem"])
    rows = gaps_and_lacks(results, per_cell, with_truth)
    stages = []
    for stage, column in (("fit", "fit_error"), ("final", "error")):
        values = per_cell[[*CELL_KEY, "blind"]].assign(error=per_cell[column])
        stages.append(attach(rows, over_seeds(values, ["error", "blind"])).assign(stage=stage))
    table = pd.concat(stages).sort_index(kind="stable").reset_index(drop=True)
    columns = [*ROW_KEY, "n", "stage", "error", "blind", "error_error", "seeds", "failed", "missing", "lacking"]
    return table[columns].rename(columns={"error_error": "standard_error"})


def generalisation(results: Results) -> pd.DataFrame:
    """The median `loss` and mean `error` of each trained network on fresh examples, per (problem, method, n).

    `seen_loss` and `seen_error` are those on the cell's own examples. All are means over seeds. `lacking` counts
    cells whose network was not scored.
    """
    cells = finished(results)
    has_layers = np.array([change is not None and len(change) > 0 for change in cells["weight_change"]], dtype=bool)
    trained = cells[has_layers | cells["unseen_loss"].notna()]
    scored = trained.dropna(subset="unseen_loss")[[*CELL_KEY, *PREDICTIONS]].rename(columns=PREDICTIONS)
    rows = gaps_and_lacks(results, scored, set(trained["problem"])).merge(trained[ROW_KEY].drop_duplicates())
    groups = scored.astype(dict.fromkeys(PREDICTIONS.values(), float)).groupby([*ROW_KEY, "n"])
    means = groups[list(PREDICTIONS.values())].mean().assign(seeds=groups.size()).reset_index()
    blind = errors_by_cell(results).groupby([*ROW_KEY, "n"], as_index=False)["blind"].mean().astype({"n": object})
    table = attach(rows[rows["n"] != ALL], means).merge(blind, how="left", on=[*ROW_KEY, "n"])
    return table[[*ROW_KEY, "n", *PREDICTIONS.values(), "blind", "seeds", "failed", "missing", "lacking"]]


def gaps_and_lacks(results: Results, having: pd.DataFrame, problems: set[str]) -> pd.DataFrame:
    """The counts of `failed` and `missing` cells on these problems, and of those `lacking` from `having`."""
    cells = coverage(results)
    cells = cells[cells["problem"].isin(problems)]
    has = pd.MultiIndex.from_frame(cells[CELL_KEY]).isin(pd.MultiIndex.from_frame(having[CELL_KEY]))
    counts = count_gaps(cells, CELL_KEY).assign(lacking=(cells["status"] == "ok").to_numpy() & ~has)
    return sum_counts(counts, ["failed", "missing", "lacking"])


def _ranges(results: Results) -> dict[str, np.ndarray]:
    """One cell that has them speaks for all of its problem."""
    ranges = {}
    for problem, cells in finished(results).groupby("problem"):
        stored, first = cells.dropna(subset="low"), cells.iloc[0]
        if len(stored):
            ranges[problem] = np.array([stored[name].iloc[0] for name in ("low", "high", "start")])
        elif first["problem_name"] in FIRST_RELEASE_RANGES and is_built_in(first, "problem"):
            ranges[problem] = np.array(FIRST_RELEASE_RANGES[first["problem_name"]], dtype=float)
    return ranges
