"""Our statistics joined with the paper's, matched by the names of problem and method, not by their labels."""

from dataclasses import replace
from importlib.resources import files

import numpy as np
import pandas as pd

from analysis.published.setup import GRIDS, NETWORK_METHODS
from analysis.results import Results
from analysis.statistics.averages import ALL, ROW_KEY
from analysis.statistics.comparison import TIE_RULES, better_equal
from analysis.statistics.contribution import refinement
from analysis.statistics.costs import wall_clock
from analysis.statistics.coverage import finished

THRESHOLD = 0.10
AGREES, DIFFERS = "agrees", "differs"
BASELINES = ("bfgs", "bfgs-tanh")
"""The two readings of the paper's BFGS."""
_NAMES = ["problem_name", "method_name"]


def published(table: str) -> pd.DataFrame:
    """One of the paper's tables, in its own units: better_equal, refinement or wall_clock."""
    with files("analysis.published").joinpath(f"{table}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, comment="#")


def paper_part(results: Results) -> Results:
    """Only the paper's methods on the paper's problems."""
    cells = results.cells
    chosen = cells["problem_name"].isin(GRIDS) & cells["method_name"].isin([*NETWORK_METHODS, *BASELINES])
    labels = cells.loc[chosen, ROW_KEY].drop_duplicates()
    return replace(
        results,
        cells=cells.merge(labels, on=ROW_KEY),
        examples=results.examples.merge(labels, on=ROW_KEY),
        planned=results.planned.merge(labels, on=ROW_KEY),
    )


def compare_fractions(results: Results, bfgs: str = "bfgs") -> pd.DataFrame:
    """Better and equal against one of BASELINES, whatever the report's own: the paper's, and ours by tie rule."""
    names = _names(results)
    labels = sorted(set(names.loc[names["method_name"] == bfgs, "method"]))
    if not labels:
        return pd.DataFrame()
    baseline = bfgs if bfgs in labels else labels[0]
    table = names.merge(published("better_equal"), on=_NAMES)
    table[["paper_better", "paper_equal"]] /= 100
    for ties in TIE_RULES:
        ours = better_equal(results, baseline, ties)
        ours = ours.loc[ours["n"] == ALL, [*ROW_KEY, "stage", "better", "equal"]].dropna()
        ours = ours.rename(columns={"better": f"{ties}_better", "equal": f"{ties}_equal"})
        table = table.merge(ours, on=[*ROW_KEY, "stage"])
        gaps = [(table[f"{ties}_{kind}"] - table[f"paper_{kind}"]).abs() for kind in ("better", "equal")]
        table[f"{ties}_gap"] = np.maximum(*gaps)
        table[f"{ties}_verdict"] = _verdicts(table[f"{ties}_gap"])
    return table.assign(baseline=baseline)


def compare_refinement(results: Results) -> pd.DataFrame:
    """JPO's refinement contribution at the paper's four sizes."""
    ours = refinement(results).dropna(subset="contribution")
    ours = ours.loc[ours["n"] != ALL, [*ROW_KEY, "n", "contribution", "contribution_error"]]
    table = _names(results).merge(published("refinement"), on=_NAMES)
    table[["paper_contribution", "paper_error"]] /= 100
    table = table.merge(ours.astype({"n": "int64"}), on=[*ROW_KEY, "n"])
    gap = (table["contribution"] - table["paper_contribution"]).abs()
    return table.assign(gap=gap, verdict=_verdicts(gap))


def compare_times(results: Results) -> pd.DataFrame:
    """The paper's seconds beside ours at our largest size. There is no verdict, as the hardware differs."""
    times = wall_clock(results).query("seeds > 0")
    times = times[times["n"] == times.groupby(ROW_KEY)["n"].transform("max")]
    parts = {
        "fit_seconds": "fit",
        "phase_surrogate_seconds": "surrogate",
        "phase_solve_seconds": "solve",
        "refine_seconds": "refinement",
    }
    key = [*ROW_KEY, "n", "machine", "budget"]
    ours = times[[*key, *(column for column in parts if column in times)]].rename(columns=parts)
    ours = ours.melt(key, var_name="part", value_name="ours").rename(columns={"ours": "seconds"})
    table = _names(results).merge(published("wall_clock"), on=_NAMES)
    return table.merge(ours.dropna(subset="seconds"), on=[*ROW_KEY, "part"])


def _names(results: Results) -> pd.DataFrame:
    return finished(results)[[*ROW_KEY, *_NAMES]].drop_duplicates().astype(str)


def _verdicts(gaps: pd.Series) -> np.ndarray:
    return np.where(gaps.astype(float).round(9) <= THRESHOLD, AGREES, DIFFERS)
