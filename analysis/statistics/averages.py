"""Means over seeds and sizes, and their standard errors."""

import numpy as np
import pandas as pd

ROW_KEY = ["problem", "method"]
SIZE_KEY = [*ROW_KEY, "n"]
ALL = "all"
"""A row that averages over the sizes has this as its `n`."""


def summarise(
    cells: pd.DataFrame, counts: list[str], per_cell: pd.DataFrame, values: list[str], weight: str | None = None
) -> pd.DataFrame:
    """Return a row for each (problem, method, n) of `cells`, and one with n = "all" for each (problem, method).

    A row has the means of the `values` of `per_cell`, a `NAME_error` for each, the number of `seeds` behind them,
    and the sums of the `counts` of `cells`. `weight` names a column of `per_cell` that weights the seeds.
    """
    per_size = cells.groupby(SIZE_KEY, as_index=False)[counts].sum()
    sums = _stack_sizes(per_size, per_size.groupby(ROW_KEY, as_index=False)[counts].sum())
    table = sums.merge(_means(per_cell, values, weight), how="left", on=SIZE_KEY)
    table["seeds"] = table["seeds"].fillna(0).astype(int)
    return table[[*SIZE_KEY, *values, *(f"{value}_error" for value in values), "seeds", *counts]]


def stack_stages(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Interleave the rows that `summarise` gives for each stage, and add the column `stage`."""
    table = pd.concat(tables, names=["stage", "row"]).sort_values("row", kind="stable").reset_index("stage")
    return table[[*SIZE_KEY, *table.columns.drop(SIZE_KEY)]].reset_index(drop=True)


def _means(cells: pd.DataFrame, values: list[str], weight: str | None) -> pd.DataFrame:
    """Average over seeds and then over sizes. The error over K seeds is sqrt(sum((f - mean)^2)) / K.

    It is computed as the root sum of squares of each seed's influence on the mean. This form also holds for weighted
    cells, and for sizes that have different seeds.
    """
    cells = cells.set_index([*SIZE_KEY, "seed"])
    weights = cells[weight].astype(float) if weight else pd.Series(1.0, cells.index)
    total = weights.groupby(SIZE_KEY).transform("sum")
    weighted = cells[values].astype(float).mul(weights, axis=0)
    means = weighted.groupby(SIZE_KEY).sum().div(weights.groupby(SIZE_KEY).sum(), axis=0)
    deviations = cells[values] - weighted.groupby(SIZE_KEY).transform("sum").div(total, axis=0)
    influence = deviations.mul(weights / total, axis=0)

    per_size = _with_errors(means, influence, SIZE_KEY)
    sizes = means.groupby(ROW_KEY).size()
    seed_influence = influence.groupby([*ROW_KEY, "seed"]).sum()
    seed_influence = seed_influence.div(sizes.reindex(seed_influence.index.droplevel("seed")).to_numpy(), axis=0)
    overall = _with_errors(means.groupby(ROW_KEY).mean(), seed_influence, ROW_KEY)
    # Seeds that share no size say nothing about the spread.
    repeated = per_size.groupby(ROW_KEY)["seeds"].max().to_numpy() > 1
    overall.loc[~repeated, [f"{value}_error" for value in values]] = np.nan
    return _stack_sizes(per_size, overall)


def _with_errors(means: pd.DataFrame, influence: pd.DataFrame, key: list[str]) -> pd.DataFrame:
    seeds = influence.groupby(key).size()
    errors = (influence**2).groupby(key).sum() ** 0.5
    errors.loc[seeds < 2] = np.nan
    return means.join(errors.add_suffix("_error")).assign(seeds=seeds).reset_index()


def _stack_sizes(per_size: pd.DataFrame, overall: pd.DataFrame) -> pd.DataFrame:
    both = pd.concat([per_size.astype({"n": object}), overall.assign(n=ALL).astype({"n": object})])
    return both.sort_values(ROW_KEY, kind="stable", ignore_index=True)
