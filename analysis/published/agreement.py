"""Our statistics joined with the paper's, matched by the names of problem and method, not by their labels."""

from importlib.resources import files

import numpy as np
import pandas as pd

from analysis.published.setup import NETWORK_METHODS, PAPER_SWEEPS
from analysis.results import Results
from analysis.statistics.averages import ALL, ROW_KEY
from analysis.statistics.comparison import TIE_RULES, better_equal
from analysis.statistics.contribution import refinement
from analysis.statistics.costs import wall_clock
from analysis.statistics.coverage import at_largest_size, finished
from analysis.statistics.narrowing import restricted_to

THRESHOLD = 0.10
WITHIN = f"within {100 * THRESHOLD:.0f} points"
AGREES = "agrees"
STAGE_WORDS = {"fit": "before", "final": "after"}
_NAMES = ["problem_name", "method_name"]


def published_table(table: str) -> pd.DataFrame:
    """Read one of the paper's tables, in its own units: better_equal, refinement or wall_clock."""
    with files("analysis.published").joinpath(f"{table}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, comment="#")


def covered_by_paper(results: Results) -> Results:
    """Keep only the paper's methods, with both readings of its BFGS, on the paper's problems."""
    cells, methods = results.cells, [*NETWORK_METHODS, "bfgs", "bfgs-tanh"]
    chosen = cells["problem_name"].isin(PAPER_SWEEPS) & cells["method_name"].isin(methods)
    return restricted_to(results, cells.loc[chosen, ROW_KEY].drop_duplicates())


def compare_better_equal(results: Results, bfgs: str) -> pd.DataFrame:
    """Set the paper's better and equal shares beside ours under each tie rule, against the method named `bfgs`."""
    names = _names(results)
    labels = sorted(set(names.loc[names["method_name"] == bfgs, "method"]))
    if not labels:
        return pd.DataFrame()
    baseline = bfgs if bfgs in labels else labels[0]
    table = names.merge(published_table("better_equal"), on=_NAMES)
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
    """Set the paper's refinement contributions of JPO beside ours, at its four sizes."""
    ours = refinement(results).dropna(subset="contribution")
    ours = ours.loc[ours["n"] != ALL, [*ROW_KEY, "n", "contribution", "contribution_error"]]
    table = _names(results).merge(published_table("refinement"), on=_NAMES)
    table[["paper_contribution", "paper_error"]] /= 100
    table = table.merge(ours.astype({"n": "int64"}), on=[*ROW_KEY, "n"])
    gap = (table["contribution"] - table["paper_contribution"]).abs()
    return table.assign(gap=gap, verdict=_verdicts(gap))


def compare_wall_clock(results: Results) -> pd.DataFrame:
    """Set the paper's seconds beside ours at our largest size. There is no verdict, as the hardware differs."""
    times = at_largest_size(wall_clock(results).query("seeds > 0"), ROW_KEY)
    parts = {
        "fit_seconds": "fit",
        "phase_surrogate_seconds": "surrogate",
        "phase_solve_seconds": "solve",
        "refine_seconds": "refinement",
    }
    key = [*ROW_KEY, "n", "machine", "budget"]
    ours = times[[*key, *(column for column in parts if column in times)]].rename(columns=parts)
    ours = ours.melt(key, var_name="part", value_name="ours").rename(columns={"ours": "seconds"})
    table = _names(results).merge(published_table("wall_clock"), on=_NAMES)
    return table.merge(ours.dropna(subset="seconds"), on=[*ROW_KEY, "part"])


def _names(results: Results) -> pd.DataFrame:
    return finished(results)[[*ROW_KEY, *_NAMES]].drop_duplicates().astype(str)


def _verdicts(gaps: pd.Series) -> np.ndarray:
    return np.where(gaps.astype(float).round(9) <= THRESHOLD, AGREES, "differs")
