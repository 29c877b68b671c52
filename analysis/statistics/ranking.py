"""The leaderboard."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from analysis.results import Results
from analysis.schema import CELL_KEY
from analysis.statistics.averages import ROW_KEY
from analysis.statistics.comparison import losses, outcomes_by_cell, solved_by_cell
from analysis.statistics.costs import costs_by_cell
from analysis.statistics.coverage import SET_KEY, count_gaps, coverage
from analysis.statistics.intervals import Estimate, difference_margins, estimate, margins

OVERALL = "overall"
SEPARATOR = " + "
"""Joins the machines, or the budgets, of a row that has several."""

_COLUMNS = [
    *["scope", "problem", "rank", "method", "solved", "solved_low", "solved_high", "indistinguishable_from"],
    *["score", "score_low", "score_high", "calls", "seconds", "budget", "machine"],
    *["seeds", "cells", "failed", "missing"],
]


def leaderboard(results: Results, baseline: str = "bfgs", ties: str = "tolerance") -> pd.DataFrame:
    """Methods ranked by share solved: over all problems (`scope` "overall"), then on each ("problem").

    Every method answers for every (problem, n, seed) that any method was asked to run. Where it has no
    result it solved nothing and lost to the baseline. Sets without the baseline are in nobody's score,
    and the rank does not depend on the baseline at all.
    """
    examples = losses(results)
    grid = _full_grid(results).merge(solved_by_cell(examples), how="left", on=CELL_KEY)
    scores = outcomes_by_cell(examples, baseline, ties, "final")[[*CELL_KEY, "score"]]
    grid = grid.merge(scores, how="left", on=CELL_KEY)
    if grid.empty:
        return pd.DataFrame(columns=[*_COLUMNS, "baseline", "ties"])
    methods = sorted(set(grid["method"]))
    solved, scored = {}, {}
    for problem, cells in grid.groupby("problem"):
        shares = cells.pivot(index=["n", "seed"], columns="method", values=["solved", "score"])
        solved[problem] = _estimate(shares["solved"][methods])
        if len(paired := shares["score"][methods].dropna(how="all")):
            scored[problem] = _estimate(paired)

    boards = [
        _standings(methods, [solved[problem]], [scored[problem]] if problem in scored else []).assign(problem=problem)
        for problem in solved
    ]
    costs = costs_by_cell(results)
    per_problem = pd.concat(boards).merge(_expenses(grid, costs, ROW_KEY), on=ROW_KEY)
    overall = _standings(methods, list(solved.values()), list(scored.values()))
    overall = overall.merge(_expenses(grid, costs, ["method"]), on="method")
    table = pd.concat([overall.assign(scope=OVERALL, problem=OVERALL), per_problem.assign(scope="problem")])
    table.loc[table["method"] == baseline, ["score_low", "score_high"]] = np.nan
    # Among equal ranks, complete methods come first: the cost of the others leaves cells out.
    table["gaps"] = table["failed"] + table["missing"]
    table = table.sort_values(["scope", "problem", "rank", "gaps", "calls", "method"], ignore_index=True)
    return table[_COLUMNS].assign(baseline=baseline, ties=ties)


def number_ranges(numbers: Iterable[int]) -> str:
    """Sorted and distinct, with runs of three or more shortened: "1, 2, 5 to 9"."""
    values = np.unique(list(numbers))
    runs = np.split(values, np.flatnonzero(np.diff(values) > 1) + 1)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs)


def _full_grid(results: Results) -> pd.DataFrame:
    cells = coverage(results)
    grid = cells[SET_KEY].drop_duplicates().merge(cells[["method"]].drop_duplicates(), how="cross")
    grid = grid.merge(cells, how="left", on=CELL_KEY)
    return grid.assign(status=grid["status"].fillna("missing"))


def _estimate(shares: pd.DataFrame) -> Estimate:
    sizes, seeds = (shares.index.get_level_values(level).to_numpy() for level in ("n", "seed"))
    return estimate(shares.astype(float).fillna(0).to_numpy(), sizes, seeds)


def _standings(methods: list[str], solved: Sequence[Estimate], scored: Sequence[Estimate]) -> pd.DataFrame:
    board = pd.DataFrame({"method": methods, "seeds": min(problem.seeds for problem in solved)})
    for name, problems in (("solved", solved), ("score", scored)):
        mean = np.mean([problem.mean for problem in problems], axis=0) if problems else np.nan
        margin = margins(problems) if problems else np.nan
        board[name] = mean
        board[f"{name}_low"] = np.clip(mean - margin, 0, 1)
        board[f"{name}_high"] = np.clip(mean + margin, 0, 1)
    # Rounded, so that equal shares summed in another order still share a rank.
    shares = board["solved"].round(12)
    ranks = shares.rank(method="min", ascending=False).astype(int).to_numpy()
    apart = np.abs(np.subtract.outer(shares.to_numpy(), shares.to_numpy())) > difference_margins(solved)
    np.fill_diagonal(apart, True)
    return board.assign(rank=ranks, indistinguishable_from=[number_ranges(ranks[~row]) for row in apart])


def _expenses(grid: pd.DataFrame, costs: pd.DataFrame, key: list[str]) -> pd.DataFrame:
    """Cell counts and costs per `key`. Costs weigh seeds, sizes and problems as the shares do."""
    per_size = costs.groupby([*ROW_KEY, "n"])[["calls", "seconds"]].mean()
    means = per_size.groupby(ROW_KEY).mean().groupby(key).mean()
    for column in ("budget", "machine"):
        distinct = costs[[*key, column]].drop_duplicates().sort_values(column)
        means[column] = distinct.groupby(key)[column].agg(SEPARATOR.join)
    counts = count_gaps(grid, key).assign(cells=grid.groupby(key).size().to_numpy())
    return counts.merge(means.reset_index(), how="left", on=key)
