"""The leaderboard."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from analysis.results import Results
from analysis.schema import CELL_KEY
from analysis.statistics.accuracy import errors_by_cell
from analysis.statistics.averages import ROW_KEY
from analysis.statistics.comparison import losses, outcomes_by_cell, solved_by_cell
from analysis.statistics.costs import costs_by_cell
from analysis.statistics.coverage import SET_KEY, count_gaps, coverage, in_order, judged_by_error
from analysis.statistics.intervals import Estimate, difference_margins, estimate, margins

OVERALL = "overall"
SEPARATOR = " + "
"""Joins the machines, or the budgets, of a row that has several."""

_SHARES = ("solved", "score", "fit_solved", "fit_score")
_COLUMNS = [
    *["scope", "problem", "rank", "method", "solved", "solved_low", "solved_high", "indistinguishable_from"],
    *["score", "score_low", "score_high", "calls", "seconds", "budget", "machine"],
    *["seeds", "cells", "failed", "missing", "fit_solved", "fit_score"],
    *["judged_by", "error", "error_low", "error_high", "fit_error", "blind"],
]


def leaderboard(
    results: Results, baseline: str = "bfgs", ties: str = "tolerance", solved: str = "reference"
) -> pd.DataFrame:
    """Methods ranked by share solved: over all problems (`scope` "overall"), then on each ("problem").

    Every method answers for every (problem, n, seed) that any method was asked to run. Where it has no
    result it solved nothing and lost to the baseline. Sets without the baseline are in nobody's score,
    and the rank does not depend on the baseline at all. A problem that is `judged_by` "error" ranks the
    methods that were run on it by parameter error, and is no part of the overall rows.
    """
    examples, cells, costs = losses(results), coverage(results), costs_by_cell(results)
    apart = cells["problem"].isin(judged_by_error(results))
    boards = _by_loss(
        _full_grid(cells[~apart]),
        examples,
        costs[~costs["problem"].isin(cells["problem"][apart])],
        baseline,
        ties,
        solved,
    )
    if apart.any():
        errors = errors_by_cell(results)
        boards += [_by_error(_full_grid(rows), errors, costs) for _, rows in cells[apart].groupby("problem")]
    if not boards:
        return pd.DataFrame(columns=[*_COLUMNS, "baseline", "ties", "solved_by"])
    table = pd.concat(boards, ignore_index=True).reindex(columns=_COLUMNS)
    table.loc[table["method"] == baseline, ["score_low", "score_high"]] = np.nan
    # Among equal ranks, complete methods come first: the cost of the others leaves cells out.
    table = table.assign(gaps=table["failed"] + table["missing"], apart=table["judged_by"] == "error")
    table = table.sort_values(["scope", "apart", "problem", "rank", "gaps", "calls", "method"], ignore_index=True)
    return table[_COLUMNS].assign(baseline=baseline, ties=ties, solved_by=solved)


def _by_loss(
    grid: pd.DataFrame, examples: pd.DataFrame, costs: pd.DataFrame, baseline: str, ties: str, solved: str
) -> list[pd.DataFrame]:
    grid = grid.merge(solved_by_cell(examples, solved), how="left", on=CELL_KEY)
    for stage, name in (("final", "score"), ("fit", "fit_score")):
        scores = outcomes_by_cell(examples, baseline, ties, stage)
        grid = grid.merge(scores[CELL_KEY].assign(**{name: scores["score"]}), how="left", on=CELL_KEY)
    if grid.empty:
        return []
    methods = sorted(set(grid["method"]))
    estimates: dict[str, dict[str, Estimate]] = {}
    for problem, cells in grid.groupby("problem"):
        shares = {name: _by_set(cells, name) for name in _SHARES}
        shares |= {name: shares[name].dropna(how="all") for name in ("score", "fit_score")}
        estimates[problem] = {name: _estimate(values.fillna(0)) for name, values in shares.items() if len(values)}
    boards = [_standings(methods, [own]).assign(problem=problem) for problem, own in estimates.items()]
    per_problem = pd.concat(boards).merge(_expenses(grid, costs, ROW_KEY), on=ROW_KEY)
    overall = _standings(methods, list(estimates.values())).merge(_expenses(grid, costs, ["method"]), on="method")
    return [
        overall.assign(scope=OVERALL, problem=OVERALL, judged_by="loss"),
        per_problem.assign(scope="problem", judged_by="loss"),
    ]


def _by_error(grid: pd.DataFrame, errors: pd.DataFrame, costs: pd.DataFrame) -> pd.DataFrame:
    """A method that lacks a cell has no mean to compare, and ranks last."""
    grid = grid.drop(columns="error").merge(errors, how="left", on=CELL_KEY)
    with np.errstate(all="ignore"):
        final, fit, blind = (_estimate(_by_set(grid, name)) for name in ("error", "fit_error", "blind"))
        margin = margins([final])
        board = pd.DataFrame({"method": sorted(set(grid["method"])), "seeds": final.seeds, "error": final.mean})
        board = board.assign(error_low=np.maximum(final.mean - margin, 0), error_high=final.mean + margin)
        board = board.assign(fit_error=fit.mean, blind=blind.mean, **_ranks(-board["error"].fillna(np.inf), [final]))
    return board.merge(_expenses(grid, costs, ROW_KEY), on="method").assign(scope="problem", judged_by="error")


def number_ranges(numbers: Iterable[int]) -> str:
    """Sorted and distinct, with runs of three or more shortened: "1, 2, 5 to 9"."""
    values = np.unique(list(numbers))
    runs = np.split(values, np.flatnonzero(np.diff(values) > 1) + 1)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs)


def _full_grid(cells: pd.DataFrame) -> pd.DataFrame:
    grid = cells[SET_KEY].drop_duplicates().merge(cells[["method"]].drop_duplicates(), how="cross")
    grid = in_order(grid).merge(in_order(cells), how="left", on=CELL_KEY)
    return grid.assign(status=grid["status"].fillna("missing"))


def _by_set(cells: pd.DataFrame, name: str) -> pd.DataFrame:
    """One problem's values, with a row for each (n, seed) and the methods in order as columns."""
    return cells.pivot(index=["n", "seed"], columns="method", values=name)[sorted(set(cells["method"]))].astype(float)


def _estimate(values: pd.DataFrame) -> Estimate:
    sizes, seeds = (values.index.get_level_values(level).to_numpy() for level in ("n", "seed"))
    return estimate(values.to_numpy(), sizes, seeds)


def _standings(methods: list[str], problems: Sequence[dict[str, Estimate]]) -> pd.DataFrame:
    board = pd.DataFrame({"method": methods, "seeds": min(problem["solved"].seeds for problem in problems)})
    for name in _SHARES:
        having = [problem[name] for problem in problems if name in problem]
        mean = np.mean([problem.mean for problem in having], axis=0) if having else np.nan
        margin = margins(having) if having else np.nan
        board[name] = mean
        board[f"{name}_low"] = np.clip(mean - margin, 0, 1)
        board[f"{name}_high"] = np.clip(mean + margin, 0, 1)
    return board.assign(**_ranks(board["solved"], [problem["solved"] for problem in problems]))


def _ranks(merit: pd.Series, problems: Sequence[Estimate]) -> dict[str, object]:
    # Rounded, so that equal shares summed in another order still share a rank.
    merit = merit.round(12)
    ranks = merit.rank(method="min", ascending=False).astype(int).to_numpy()
    gaps = np.abs(np.subtract.outer(merit.to_numpy(), merit.to_numpy()))
    apart = (gaps > difference_margins(problems)) | ~np.isfinite(gaps)
    np.fill_diagonal(apart, True)
    return {"rank": ranks, "indistinguishable_from": [number_ranges(ranks[~row]) for row in apart]}


def _expenses(grid: pd.DataFrame, costs: pd.DataFrame, key: list[str]) -> pd.DataFrame:
    """Cell counts and costs per `key`. Costs weigh seeds, sizes and problems as the shares do."""
    per_size = costs.groupby([*ROW_KEY, "n"])[["calls", "seconds"]].mean()
    means = per_size.groupby(ROW_KEY).mean().groupby(key).mean()
    for column in ("budget", "machine"):
        distinct = costs[[*key, column]].drop_duplicates().sort_values(column)
        means[column] = distinct.groupby(key)[column].agg(SEPARATOR.join)
    counts = count_gaps(grid, key).assign(cells=grid.groupby(key).size().to_numpy())
    return counts.merge(means.reset_index(), how="left", on=key)
