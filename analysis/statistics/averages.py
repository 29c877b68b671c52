"""Means over seeds and sizes, and their errors."""

import numpy as np
import pandas as pd

ROW_KEY = ["problem", "method"]
ALL = "all"
"""The `n` of a row that averages over the sizes."""


def over_seeds(cells: pd.DataFrame, values: list[str], weight: str | None = None) -> pd.DataFrame:
    """Each value's mean and `_error` per (problem, method, n), then per (problem, method) with n = "all".

    `cells` has one row per cell. The error is sqrt(sum over the K seeds of (f - mean)^2) / K, written as
    the root of the summed squares of each seed's pull on the mean. In that form it also holds for
    weighted cells, and for sizes that have different seeds. One seed gives no error.
    """
    size_key = [*ROW_KEY, "n"]
    cells = cells.set_index([*size_key, "seed"])
    weights = cells[weight].astype(float) if weight else pd.Series(1.0, cells.index)
    total = weights.groupby(size_key).transform("sum")
    weighted = cells[values].astype(float).mul(weights, axis=0)
    means = weighted.groupby(size_key).sum().div(weights.groupby(size_key).sum(), axis=0)
    deviations = cells[values] - weighted.groupby(size_key).transform("sum").div(total, axis=0)
    pulls = deviations.mul(weights / total, axis=0)

    per_size = _with_errors(means, pulls, size_key)
    sizes = means.groupby(ROW_KEY).size()
    seed_pulls = pulls.groupby([*ROW_KEY, "seed"]).sum()
    seed_pulls = seed_pulls.div(sizes.reindex(seed_pulls.index.droplevel("seed")).to_numpy(), axis=0)
    overall = _with_errors(means.groupby(ROW_KEY).mean(), seed_pulls, ROW_KEY)
    # Seeds that share no size say nothing about the spread.
    repeated = per_size.groupby(ROW_KEY)["seeds"].max().to_numpy() > 1
    overall.loc[~repeated, [f"{value}_error" for value in values]] = np.nan
    return stack_sizes(per_size, overall)


def stack_sizes(per_size: pd.DataFrame, overall: pd.DataFrame) -> pd.DataFrame:
    """Each (problem, method)'s rows by size, followed by its row for all sizes."""
    both = pd.concat([per_size.astype({"n": object}), overall.assign(n=ALL).astype({"n": object})])
    return both.sort_values(ROW_KEY, kind="stable", ignore_index=True)


def sum_counts(cells: pd.DataFrame, counts: list[str]) -> pd.DataFrame:
    """Sums of `counts` in the rows that `over_seeds` gives."""
    per_size = cells.groupby([*ROW_KEY, "n"], as_index=False)[counts].sum()
    return stack_sizes(per_size, per_size.groupby(ROW_KEY, as_index=False)[counts].sum())


def attach(rows: pd.DataFrame, means: pd.DataFrame) -> pd.DataFrame:
    """`rows` with the columns of `means`, which stay empty where no cell gave a value."""
    key = [*ROW_KEY, "n"]
    joined = rows.astype({"n": object}).merge(means.astype({"n": object}), how="left", on=key)
    return joined.assign(seeds=joined["seeds"].fillna(0).astype(int))


def _with_errors(means: pd.DataFrame, pulls: pd.DataFrame, key: list[str]) -> pd.DataFrame:
    seeds = pulls.groupby(key).size()
    errors = (pulls**2).groupby(key).sum() ** 0.5
    errors.loc[seeds < 2] = np.nan
    return means.join(errors.add_suffix("_error")).assign(seeds=seeds).reset_index()
