"""Comparing losses example by example: with the baseline's, and with the best that is known."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from analysis.errors import ResultsError
from analysis.loading.identity import BEGIN_AT_THE_START
from analysis.results import Results
from analysis.schema import CELL_KEY
from analysis.statistics.averages import ROW_KEY, attach, over_seeds, sum_counts
from analysis.statistics.coverage import (
    SET_KEY,
    baseline_advice,
    check_comparable,
    count_gaps,
    coverage,
    finished,
    in_order,
)

TIE_RULES = ("tolerance", "exact")
SOLVED_RULES = ("reference", "best")
WIDEST_TIE, NARROWED_TIE = 1e-2, 1e-9
"""As shares of a cell's median loss at the start. A wider `tie_atol` would let doing nothing win, and is narrowed."""
STAGES = {"fit": "fit_loss", "final": "loss"}
OUTCOMES = ["better", "equal", "worse", "score"]
EXAMPLE_KEY = ["problem", "seed", "example"]
"""An example is the same at every n that includes it."""


def check_ties(ties: str) -> None:
    if ties not in TIE_RULES:
        raise ResultsError(f'unknown tie rule "{ties}"; choose tolerance or exact')


def tied(a: ArrayLike, b: ArrayLike, atol: ArrayLike, rtol: ArrayLike) -> np.ndarray:
    """Whether |a - b| <= atol + rtol max(|a|, |b|). A non-finite loss ties with non-finite ones only."""
    a, b = np.asarray(a, dtype=float), np.asarray(b, dtype=float)
    with np.errstate(invalid="ignore", over="ignore"):
        close = np.abs(a - b) <= np.asarray(atol) + np.asarray(rtol) * np.maximum(np.abs(a), np.abs(b))
    return np.where(np.isfinite(a) & np.isfinite(b), close, np.isfinite(a) == np.isfinite(b))


def losses(results: Results) -> pd.DataFrame:
    """The losses of finished cells, with their tolerances. What is null or not finite becomes +inf."""
    check_comparable(results)
    columns = ["start_loss", "fit_loss", "loss", "reference_loss", "blind_loss", "known_loss"]
    examples = in_order(results.examples.reindex(columns=[*CELL_KEY, "example", *columns]), "example")
    values = examples[columns].to_numpy(dtype=float, na_value=np.nan)
    examples[columns] = np.where(np.isfinite(values), values, np.inf)
    cells = finished(results)
    tolerances = cells[[*CELL_KEY, "tie_atol", "tie_rtol"]].astype({"tie_atol": float, "tie_rtol": float})
    examples = examples.merge(tolerances.assign(at_start=cells["method_name"].isin(BEGIN_AT_THE_START)), on=CELL_KEY)
    # The first release did not store the start's loss, but some methods' first estimate is the start.
    blind = examples["blind_loss"].where(
        np.isfinite(examples["blind_loss"]), examples["start_loss"].where(examples["at_start"])
    )
    scale = blind.abs().groupby([examples[column] for column in CELL_KEY]).transform("median")
    scale = scale.groupby([examples[column] for column in SET_KEY]).transform("max")
    too_wide = (scale > 0) & (examples["tie_atol"] > WIDEST_TIE * scale)
    return examples.assign(tie_atol=examples["tie_atol"].mask(too_wide, NARROWED_TIE * scale), narrowed=too_wide)


def best_known(examples: pd.DataFrame) -> pd.Series:
    """For each row of `losses`: the lowest loss of that example, among all methods, sizes and references."""
    lowest = examples.assign(best=examples[["loss", "reference_loss", "known_loss"]].min(axis=1))
    return lowest.groupby(EXAMPLE_KEY)["best"].transform("min")


def with_known_losses(examples: pd.DataFrame, source: Results) -> pd.DataFrame:
    """`examples` with a column `known_loss`, so that what cells left out of a report found still counts."""
    known = losses(source)
    known = known.assign(known=best_known(known))[[*EXAMPLE_KEY, "known"]].drop_duplicates(EXAMPLE_KEY)
    best = examples[EXAMPLE_KEY].merge(known, how="left", on=EXAMPLE_KEY)["known"].to_numpy(float)
    return examples.assign(known_loss=np.fmin(examples.get("known_loss", np.nan), best))


def goals(examples: pd.DataFrame, solved: str) -> pd.Series:
    """For each row of `losses`: the loss that counts as solved, under one of SOLVED_RULES."""
    if solved not in SOLVED_RULES:
        raise ResultsError(f'unknown rule "{solved}" for what is solved; choose reference or best')
    has_own = np.isfinite(examples["reference_loss"]) & (solved == "reference")
    return examples["reference_loss"].where(has_own, best_known(examples))


def reaches(loss: ArrayLike, goal: ArrayLike, atol: ArrayLike, rtol: ArrayLike) -> np.ndarray:
    loss = np.asarray(loss, dtype=float)
    return np.isfinite(loss) & ((loss < np.asarray(goal)) | tied(loss, goal, atol, rtol))


def solved_flags(examples: pd.DataFrame, solved: str) -> pd.DataFrame:
    """`losses` with whether each example is `solved`, and was `fit_solved` before refinement."""
    goal, tolerances = goals(examples, solved), (examples["tie_atol"], examples["tie_rtol"])
    flags = {
        name: reaches(examples[loss], goal, *tolerances)
        for name, loss in (("solved", "loss"), ("fit_solved", "fit_loss"))
    }
    return examples.assign(**flags)


def solved_by_cell(examples: pd.DataFrame, solved: str) -> pd.DataFrame:
    """The shares of `solved_flags` in each cell, always under the tolerance rule."""
    return solved_flags(examples, solved).groupby(CELL_KEY, as_index=False)[["solved", "fit_solved"]].mean()


def outcomes_by_cell(examples: pd.DataFrame, baseline: str, ties: str, stage: str) -> pd.DataFrame:
    """The `OUTCOMES` of each cell in `losses` at a stage, against the baseline's final losses."""
    check_ties(ties)
    key = [*SET_KEY, "example"]
    theirs = examples.loc[examples["method"] == baseline, [*key, "loss"]]
    pairs = examples.merge(theirs.rename(columns={"loss": "baseline_loss"}), on=key)
    ours, other = pairs[STAGES[stage]], pairs["baseline_loss"]
    tolerance = (pairs["tie_atol"], pairs["tie_rtol"]) if ties == "tolerance" else (0.0, 0.0)
    equal = tied(ours, other, *tolerance)
    flags = pairs.assign(better=(ours < other) & ~equal, equal=equal, worse=(ours > other) & ~equal)
    shares = flags.groupby(CELL_KEY, as_index=False)[["better", "equal", "worse"]].mean()
    return shares.assign(score=shares["better"] + shares["equal"] / 2)


def better_equal(results: Results, baseline: str = "bfgs", ties: str = "tolerance") -> pd.DataFrame:
    """The fractions of examples on which each method beats, equals or trails the baseline.

    One row per (problem, method, n, stage), with n = "all" for the mean over sizes. Only pairs of finished
    cells are compared; `failed`, `missing` and `unpaired` (the baseline has no result) count the others.
    """
    if advice := baseline_advice(results, baseline):
        raise ResultsError(advice)
    examples, cells = losses(results), coverage(results)
    has_baseline = cells.assign(ok=(cells["method"] == baseline) & (cells["status"] == "ok"))
    cells["unpaired"] = (cells["status"] == "ok") & ~has_baseline.groupby(SET_KEY)["ok"].transform("any")
    cells = cells[cells["method"] != baseline]
    gaps = count_gaps(cells, CELL_KEY).assign(unpaired=cells["unpaired"].to_numpy())
    rows = sum_counts(gaps, ["failed", "missing", "unpaired"])
    stages = [
        attach(rows, over_seeds(outcomes_by_cell(examples, baseline, ties, stage), OUTCOMES)).assign(stage=stage)
        for stage in STAGES
    ]
    table = pd.concat(stages).sort_index(kind="stable").reset_index(drop=True)
    errors = [f"{outcome}_error" for outcome in OUTCOMES]
    columns = [*ROW_KEY, "n", "stage", *OUTCOMES, *errors, "seeds", "failed", "missing", "unpaired"]
    return table[columns].assign(baseline=baseline, ties=ties)


def share_solved(results: Results, solved: str = "reference") -> pd.DataFrame:
    """The share of examples that are solved, per (problem, method, n) and for "all".

    It is taken over finished cells; `failed` and `missing` count the others.
    """
    rows = sum_counts(count_gaps(coverage(results), CELL_KEY), ["failed", "missing"])
    table = attach(rows, over_seeds(solved_by_cell(losses(results), solved), ["solved"]))
    return table[[*ROW_KEY, "n", "solved", "solved_error", "seeds", "failed", "missing"]]
