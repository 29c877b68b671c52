"""Comparing losses example by example: with the baseline's, and with the loss that counts as solved."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from analysis.errors import ResultsError
from analysis.loading.identity import BEGIN_AT_THE_START
from analysis.metrics import effective_atol
from analysis.results import Results
from analysis.schema import CELL_KEY
from analysis.statistics.averages import stack_stages, summarise
from analysis.statistics.coverage import (
    GAPS,
    SET_KEY,
    check_comparable,
    coverage,
    finished,
    in_order,
    missing_baseline_message,
)
from analysis.statistics.memo import remembered

TIE_RULES = ("tolerance", "exact")
STAGES = {"fit": "fit_loss", "final": "loss"}
"""The stages are before and after refinement, and each has its column of losses."""
_EXAMPLE_KEY = ["problem", "seed", "example"]
"""An example is the same at every n that includes it."""


def better_equal(results: Results, baseline: str = "bfgs", ties: str = "tolerance") -> pd.DataFrame:
    """Compute the shares of examples on which each method is better than, equal to or worse than the baseline.

    Each example's loss is compared with the baseline's final loss on the same example. Shares are taken within each
    cell, and are then averaged over seeds. Only pairs of finished cells are compared.

    Parameters
    ----------
    results : Results
        The results, from `load`.
    baseline : str, default "bfgs"
        The label of the method that the others are compared with.
    ties : {"tolerance", "exact"}, default "tolerance"
        Whether two losses are equal within the problem's tolerances, or only if they are identical.

    Returns
    -------
    pandas.DataFrame
        One row for each problem, method other than the baseline, size and stage, with these columns:

        - `problem`, `method`: the labels.
        - `n`: the size, or "all" for the mean over sizes.
        - `stage`: "fit" before the method's refinement, or "final" after it.
        - `better`, `equal`, `worse`: the shares, from 0 to 1.
        - `score`: better + equal / 2.
        - `better_error`, `equal_error`, `worse_error`, `score_error`: the errors of these means over K seeds,
          sqrt(sum((f - mean)^2)) / K. They are NaN with one seed.
        - `seeds`: the number of seeds behind the means.
        - `failed`, `missing`: the numbers of the method's cells that failed or timed out, and that were not run.
        - `unpaired`: the number of its finished cells for which the baseline has no result.
        - `baseline`, `ties`: the arguments.

    Raises
    ------
    ResultsError
        If the baseline has no finished cell, `ties` is unknown, or one label stands for different problems.

    Examples
    --------
    >>> import analysis
    >>> table = analysis.better_equal(analysis.load("reference://hard"))
    >>> rows = table.query("problem == 'seismic' and method == 'jpo' and n == 'all'")
    >>> rows.set_index("stage")["score"].round(2).to_dict()
    {'fit': 0.16, 'final': 0.5}
    """
    if message := missing_baseline_message(results, baseline):
        raise ResultsError(message)
    examples, cells = example_losses(results), coverage(results)
    cells["unpaired"] = (cells["status"] == "ok") & ~has_baseline(cells, baseline)
    others = cells[cells["method"] != baseline]
    tables = {}
    for stage in STAGES:
        outcomes = outcomes_by_cell(examples, baseline, ties, stage)
        tables[stage] = summarise(others, [*GAPS, "unpaired"], outcomes, ["better", "equal", "worse", "score"])
    return stack_stages(tables).assign(baseline=baseline, ties=ties)


def share_solved(results: Results, solved: str = "reference") -> pd.DataFrame:
    """Compute the share of examples that each method solves.

    An example is solved if its final loss is finite, and lower than its goal or within the problem's tolerances of it.
    Shares are taken within each finished cell, and are then averaged over seeds. Unlike `leaderboard`, this leaves
    out the cells that have no result.

    Parameters
    ----------
    results : Results
        The results, from `load`.
    solved : {"reference", "best"}, default "reference"
        The goal. "reference" is the example's `reference_loss`. "best" is the lowest loss known for the example, among
        all methods, all sizes and the reference loss. An example with no reference loss always uses "best".

    Returns
    -------
    pandas.DataFrame
        One row for each problem, method and size, with these columns:

        - `problem`, `method`: the labels.
        - `n`: the size, or "all" for the mean over sizes.
        - `solved`: the share, from 0 to 1.
        - `solved_error`: the error of that mean over seeds, as in `better_equal`.
        - `seeds`: the number of seeds behind the mean.
        - `failed`, `missing`: the numbers of cells that failed or timed out, and that were not run.

    Raises
    ------
    ResultsError
        If `solved` is unknown, or one label stands for different problems.

    Examples
    --------
    >>> import analysis
    >>> table = analysis.share_solved(analysis.load("reference://hard"))
    >>> rows = table.query("problem == 'seismic' and method == 'jpo'")
    >>> rows.set_index("n")["solved"].round(2).to_dict()
    {16: 0.02, 256: 0.01, 'all': 0.02}
    """
    return summarise(coverage(results), GAPS, solved_by_cell(example_losses(results), solved), ["solved"])


@remembered
def example_losses(results: Results) -> pd.DataFrame:
    """Return the losses of every example with the tolerances for ties. Null and non-finite losses become +inf.

    The functions below take this frame as `examples`. `atol_reduced` marks where `effective_atol` took effect.
    """
    check_comparable(results)
    columns = ["start_loss", "fit_loss", "loss", "reference_loss", "blind_loss", "known_loss"]
    examples = in_order(results.examples.reindex(columns=[*CELL_KEY, "example", *columns]), "example")
    values = examples[columns].to_numpy(dtype=float, na_value=np.nan)
    examples[columns] = np.where(np.isfinite(values), values, np.inf)
    cells = finished(results).astype({"tie_atol": float, "tie_rtol": float})
    examples = examples.merge(cells[[*CELL_KEY, "tie_atol", "tie_rtol", "method_name"]], on=CELL_KEY)
    # The first release did not store the loss at the start, but some methods' first estimate is the start.
    fallback = examples["start_loss"].where(examples["method_name"].isin(BEGIN_AT_THE_START))
    at_start = examples["blind_loss"].where(np.isfinite(examples["blind_loss"]), fallback)
    scale = at_start.abs().groupby([examples[column] for column in CELL_KEY]).transform("median")
    scale = scale.groupby([examples[column] for column in SET_KEY]).transform("max")
    atol = effective_atol(examples["tie_atol"], scale)
    return examples.assign(tie_atol=atol, atol_reduced=atol < examples["tie_atol"])


def with_known_losses(rows: pd.DataFrame, source: Results) -> pd.DataFrame:
    """Add `known_loss`, each example's lowest loss in `source`, so that cells left out of a report still count."""
    examples = example_losses(source)
    known = examples[_EXAMPLE_KEY].assign(best=_best_known(examples)).drop_duplicates(_EXAMPLE_KEY)
    best = rows[_EXAMPLE_KEY].merge(known, how="left", on=_EXAMPLE_KEY)["best"].to_numpy(float)
    return rows.assign(known_loss=np.fmin(rows.get("known_loss", np.nan), best))


def _best_known(examples: pd.DataFrame) -> pd.Series:
    lowest = examples.assign(best=examples[["loss", "reference_loss", "known_loss"]].min(axis=1))
    return lowest.groupby(_EXAMPLE_KEY)["best"].transform("min")


def goal_losses(examples: pd.DataFrame, solved: str) -> pd.Series:
    """Return the loss that counts as solved for each example, under the rule `solved`."""
    if solved not in ("reference", "best"):
        raise ResultsError(f'unknown rule "{solved}" for what is solved; choose reference or best')
    uses_reference = np.isfinite(examples["reference_loss"]) & (solved == "reference")
    return examples["reference_loss"].where(uses_reference, _best_known(examples))


def check_ties(ties: str) -> None:
    if ties not in TIE_RULES:
        raise ResultsError(f'unknown tie rule "{ties}"; choose tolerance or exact')


def tied(a: ArrayLike, b: ArrayLike, atol: ArrayLike, rtol: ArrayLike) -> np.ndarray:
    """Return whether |a - b| <= atol + rtol max(|a|, |b|). A non-finite loss ties with non-finite ones only."""
    a, b = np.asarray(a, dtype=float), np.asarray(b, dtype=float)
    with np.errstate(invalid="ignore", over="ignore"):
        close = np.abs(a - b) <= np.asarray(atol) + np.asarray(rtol) * np.maximum(np.abs(a), np.abs(b))
    return np.where(np.isfinite(a) & np.isfinite(b), close, np.isfinite(a) == np.isfinite(b))


def reaches(loss: ArrayLike, goal: ArrayLike, atol: ArrayLike, rtol: ArrayLike) -> np.ndarray:
    """Return whether a loss is finite, and lower than its goal or tied with it."""
    loss = np.asarray(loss, dtype=float)
    return np.isfinite(loss) & ((loss < np.asarray(goal)) | tied(loss, goal, atol, rtol))


def is_solved(examples: pd.DataFrame, solved: str, column: str = "loss") -> np.ndarray:
    """Return whether each example's loss in this column reaches its goal."""
    return reaches(examples[column], goal_losses(examples, solved), examples["tie_atol"], examples["tie_rtol"])


def solved_by_cell(examples: pd.DataFrame, solved: str) -> pd.DataFrame:
    """Return each cell's share of examples that are `solved`, and that were `fit_solved` before refinement."""
    flags = examples.assign(solved=is_solved(examples, solved), fit_solved=is_solved(examples, solved, "fit_loss"))
    return flags.groupby(CELL_KEY, as_index=False)[["solved", "fit_solved"]].mean()


def outcomes_by_cell(examples: pd.DataFrame, baseline: str, ties: str, stage: str) -> pd.DataFrame:
    """Return each cell's `better`, `equal`, `worse` and `score` at a stage, against the baseline's final losses."""
    check_ties(ties)
    key = [*SET_KEY, "example"]
    of_baseline = examples.loc[examples["method"] == baseline, [*key, "loss"]]
    pairs = examples.merge(of_baseline.rename(columns={"loss": "baseline_loss"}), on=key)
    loss, other = pairs[STAGES[stage]], pairs["baseline_loss"]
    tolerances = (pairs["tie_atol"], pairs["tie_rtol"]) if ties == "tolerance" else (0.0, 0.0)
    equal = tied(loss, other, *tolerances)
    flags = pairs.assign(better=(loss < other) & ~equal, equal=equal, worse=(loss > other) & ~equal)
    shares = flags.groupby(CELL_KEY, as_index=False)[["better", "equal", "worse"]].mean()
    return shares.assign(score=shares["better"] + shares["equal"] / 2)


def has_baseline(cells: pd.DataFrame, baseline: str) -> pd.Series:
    """Return, for each row of `coverage`, whether the baseline finished on the same set of examples."""
    flags = cells.assign(found=(cells["method"] == baseline) & (cells["status"] == "ok"))
    return flags.groupby(SET_KEY)["found"].transform("any")
