"""The leaderboard."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from analysis.loading.identity import RESTARTS
from analysis.loading.labels import grid_of
from analysis.results import Results
from analysis.schema import CELL_KEY
from analysis.statistics.accuracy import errors_by_cell
from analysis.statistics.averages import ROW_KEY, SIZE_KEY
from analysis.statistics.comparison import example_losses, outcomes_by_cell, solved_by_cell
from analysis.statistics.costs import costs_by_cell
from analysis.statistics.coverage import GAPS, coverage, full_factorial, judged_by_error
from analysis.statistics.intervals import Estimate, bootstrap, difference_margins, margins
from analysis.text import number_ranges

OVERALL = "overall"
SEPARATOR = " + "
"""This joins the machines, or the budgets, of a row that has several."""

_SHARES = ("solved", "score", "fit_solved", "fit_score")
_COLUMNS = [
    *["scope", "problem", "rank", "method", "solved", "solved_low", "solved_high", "indistinguishable_from"],
    *["score", "score_low", "score_high", "calls", "seconds", "budget", "machine"],
    *["seeds", "cells", "failed", "missing", "fit_solved", "fit_score"],
    *["judged_by", "error", "error_low", "error_high", "fit_error", "blind"],
    *["baseline", "ties", "solved_by", "refinement", "line_to_beat"],
    *["median_error", "median_error_low", "median_error_high"],
]


def leaderboard(
    results: Results, baseline: str = "bfgs", ties: str = "tolerance", solved: str = "reference"
) -> pd.DataFrame:
    """Rank the methods by the share of examples that they solve, over all problems and on each.

    Shares are averaged over seeds, then sizes, then problems, with equal weights. Every method is judged on every
    problem, size and seed that any method was asked to run. Where it has no result, it has solved nothing and has lost
    to the baseline. Examples on which the baseline has no result are in no score.

    A problem that is judged by parameter error ranks the methods that were run on it by the median of that error, so
    that a few runaway fits do not decide. It is no part of the overall rows. There, a method with a failed or missing
    cell ranks last.

    Parameters
    ----------
    results : Results
        The results, from `load`.
    baseline : str, default "bfgs"
        The label of the method that the others are scored against. It changes no rank. If it has no results, the
        scores are NaN.
    ties : {"tolerance", "exact"}, default "tolerance"
        When two losses are equal, as in `better_equal`. It changes no rank.
    solved : {"reference", "best"}, default "reference"
        The loss that counts as solved, as in `share_solved`.

    Returns
    -------
    pandas.DataFrame
        One row for each method overall, and then one for each problem and method, in order of rank. The columns are:

        - `scope`: "overall" or "problem".
        - `problem`, `method`: the labels. The overall rows have the problem "overall".
        - `rank`: the rank, from 1. Equal shares have the same rank.
        - `solved`, `solved_low`, `solved_high`: the share solved, from 0 to 1, and its 95% interval. Intervals come
          from a bootstrap over seeds, and are NaN with one seed.
        - `indistinguishable_from`: the ranks of the methods whose paired difference from this one has an interval
          that includes zero, as text such as "1, 3 to 5".
        - `score`, `score_low`, `score_high`: the score of `better_equal` after refinement, and its 95% interval.
        - `calls`, `seconds`: the mean simulator calls per example and seconds per cell, over finished cells.
        - `budget`, `machine`: as in `wall_clock`. Several are joined by " + ".
        - `seeds`: the most seeds that any size has. In overall rows, it is the lowest such number among the problems.
        - `cells`: the number of cells that the method is judged on.
        - `failed`, `missing`: how many of those failed or timed out, and how many were not run.
        - `fit_solved`, `fit_score`: the share solved and the score before refinement.
        - `judged_by`: "loss" or "error". Rows judged by error have no shares and no scores, and the other rows have
          no errors.
        - `error`, `error_low`, `error_high`: the mean of `parameter_error`, and its 95% interval.
        - `fit_error`, `blind`: the parameter error before refinement, and that of the problem's start.
        - `baseline`, `ties`, `solved_by`: the three arguments.
        - `refinement`: "bfgs" or "restarts". Several are joined by " + ".
        - `line_to_beat`: whether the method is `bfgs` with restarts, which shows what plain search reaches.
        - `median_error`, `median_error_low`, `median_error_high`: each cell's median error, averaged over seeds and
          sizes, and its 95% interval.

    Raises
    ------
    ResultsError
        If `ties` or `solved` is unknown, or one label stands for different problems.

    Examples
    --------
    >>> import analysis
    >>> board = analysis.leaderboard(analysis.load("reference://hard"))
    >>> board.query("scope == 'overall' and rank == 1")["method"].tolist()
    ['auto']
    """
    examples, cells, costs = example_losses(results), coverage(results), costs_by_cell(results)
    by_error = judged_by_error(results)
    grid = full_factorial(cells[~cells["problem"].isin(by_error)])
    grid = grid.merge(solved_by_cell(examples, solved), how="left", on=CELL_KEY)
    for stage, name in (("final", "score"), ("fit", "fit_score")):
        scores = outcomes_by_cell(examples, baseline, ties, stage)
        grid = grid.merge(scores[CELL_KEY].assign(**{name: scores["score"]}), how="left", on=CELL_KEY)
    boards = _rank_by_loss(grid, costs[~costs["problem"].isin(by_error)]) if len(grid) else []
    if by_error:
        errors = errors_by_cell(results)
        for _, rows in cells[cells["problem"].isin(by_error)].groupby("problem"):
            boards.append(_rank_by_error(full_factorial(rows), errors, costs))
    if not boards:
        return pd.DataFrame(columns=_COLUMNS)
    table = pd.concat(boards, ignore_index=True).reindex(columns=_COLUMNS)
    table.loc[table["method"] == baseline, ["score_low", "score_high"]] = np.nan
    # Among equal ranks, complete methods come first: the cost of the others leaves cells out.
    table = table.assign(gaps=table["failed"] + table["missing"], by_error=table["judged_by"] == "error")
    table = table.sort_values(["scope", "by_error", "problem", "rank", "gaps", "calls", "method"], ignore_index=True)
    is_plain_search = (costs["method_name"] == "bfgs") & (costs["refinement"] == RESTARTS)
    line_to_beat = table["method"].isin(costs.loc[is_plain_search, "method"]) & (table["refinement"] == RESTARTS)
    return table[_COLUMNS].assign(baseline=baseline, ties=ties, solved_by=solved, line_to_beat=line_to_beat)


def grid_settings(board: pd.DataFrame) -> pd.DataFrame:
    """Return the leaderboard's rows of each `grid` of options, with the number of settings `tried` and the `best`."""
    rows = board.assign(grid=[grid_of(label) for label in board["method"]]).dropna(subset="grid")
    groups = rows.groupby(["scope", "problem", "grid"], sort=False)
    # A setting that has no result at all ranks with those that solved nothing, but is never the best.
    is_best = (rows["rank"] == groups["rank"].transform("min")) & rows["calls"].notna()
    rows = rows.assign(tried=groups["rank"].transform("size"), best=is_best, order=groups.ngroup())
    kept = ["scope", *ROW_KEY, "solved", "solved_low", "solved_high", "error", "calls", *GAPS, "grid", "tried", "best"]
    return rows.sort_values("order", kind="stable", ignore_index=True)[[*kept, "median_error"]]


def _rank_by_loss(grid: pd.DataFrame, costs: pd.DataFrame) -> list[pd.DataFrame]:
    """Return the overall rows, and the rows of each problem. `grid` has the `_SHARES` of each cell."""
    methods = sorted(set(grid["method"]))
    estimates: dict[str, dict[str, Estimate]] = {}
    for problem, cells in grid.groupby("problem"):
        shares = {name: _by_set(cells, name) for name in _SHARES}
        # No method has a score where the baseline has no result. Every other gap counts as zero.
        shares |= {name: shares[name].dropna(how="all") for name in ("score", "fit_score")}
        estimates[problem] = {name: _estimate(values.fillna(0)) for name, values in shares.items() if len(values)}
    boards = [_mean_shares(methods, [shares]).assign(problem=problem) for problem, shares in estimates.items()]
    per_problem = pd.concat(boards).merge(_counts_and_costs(grid, costs, ROW_KEY))
    overall = _mean_shares(methods, list(estimates.values())).merge(_counts_and_costs(grid, costs, ["method"]))
    return [
        overall.assign(scope=OVERALL, problem=OVERALL, judged_by="loss"),
        per_problem.assign(scope="problem", judged_by="loss"),
    ]


def _rank_by_error(grid: pd.DataFrame, errors: pd.DataFrame, costs: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of one problem. A method that lacks a cell has no mean to compare, and ranks last."""
    grid = grid.drop(columns="error").merge(errors, how="left", on=CELL_KEY)
    with np.errstate(all="ignore"):
        estimates = {name: _estimate(_by_set(grid, name)) for name in ("median_error", "error", "fit_error", "blind")}
        board = pd.DataFrame({name: estimate.mean for name, estimate in estimates.items()})
        for name in ("median_error", "error"):
            margin = margins([estimates[name]])
            board[f"{name}_low"], board[f"{name}_high"] = np.maximum(board[name] - margin, 0), board[name] + margin
        ranks = _ranks(-board["median_error"].fillna(np.inf), [estimates["median_error"]])
        board = board.assign(method=sorted(set(grid["method"])), seeds=estimates["error"].seeds, **ranks)
    return board.merge(_counts_and_costs(grid, costs, ROW_KEY)).assign(scope="problem", judged_by="error")


def _by_set(cells: pd.DataFrame, name: str) -> pd.DataFrame:
    """Pivot one problem's values to a row for each (n, seed) and a column for each method, in alphabetical order."""
    return cells.pivot(index=["n", "seed"], columns="method", values=name)[sorted(set(cells["method"]))].astype(float)


def _estimate(values: pd.DataFrame) -> Estimate:
    sizes, seeds = (values.index.get_level_values(level).to_numpy() for level in ("n", "seed"))
    return bootstrap(values.to_numpy(), sizes, seeds)


def _mean_shares(methods: list[str], problems: Sequence[dict[str, Estimate]]) -> pd.DataFrame:
    """Average each share over the problems that have it, and add the intervals and ranks."""
    board = pd.DataFrame({"method": methods, "seeds": min(problem["solved"].seeds for problem in problems)})
    for name in _SHARES:
        if estimates := [problem[name] for problem in problems if name in problem]:
            board[name] = np.mean([estimate.mean for estimate in estimates], axis=0)
            board[f"{name}_low"] = np.clip(board[name] - margins(estimates), 0, 1)
            board[f"{name}_high"] = np.clip(board[name] + margins(estimates), 0, 1)
    return board.assign(**_ranks(board["solved"], [problem["solved"] for problem in problems]))


def _ranks(values: pd.Series, problems: Sequence[Estimate]) -> dict[str, object]:
    """Return the columns `rank` and `indistinguishable_from`. The highest value ranks first."""
    # Rounded, so that equal shares summed in another order still share a rank.
    values = values.round(12)
    ranks = values.rank(method="min", ascending=False).astype(int).to_numpy()
    differences = np.abs(np.subtract.outer(values.to_numpy(), values.to_numpy()))
    significant = (differences > difference_margins(problems)) | ~np.isfinite(differences)
    np.fill_diagonal(significant, True)
    return {"rank": ranks, "indistinguishable_from": [number_ranges(ranks[~row]) for row in significant]}


def _counts_and_costs(grid: pd.DataFrame, costs: pd.DataFrame, key: list[str]) -> pd.DataFrame:
    """Count the cells and average the costs for each `key`, weighting seeds, sizes and problems as for the shares."""
    means = costs.groupby(SIZE_KEY)[["calls", "seconds"]].mean().groupby(ROW_KEY).mean().groupby(key).mean()
    for column in ("budget", "machine", "refinement"):
        distinct = costs[[*key, column]].drop_duplicates().sort_values(column)
        means[column] = distinct.groupby(key)[column].agg(SEPARATOR.join)
    counts = grid.assign(cells=1).groupby(key, as_index=False)[[*GAPS, "cells"]].sum()
    return counts.merge(means.reset_index(), how="left", on=key)
