"""The settings of each grid of options, side by side."""

import pandas as pd

from analysis.loading.labels import grid_of

_KEPT = ["scope", "problem", "method", "solved", "solved_low", "solved_high", "error", "calls", "failed", "missing"]


def settings(board: pd.DataFrame) -> pd.DataFrame:
    """The leaderboard's rows of each `grid`, with how many settings were `tried` and whether this is the `best`."""
    rows = board.assign(grid=[grid_of(label) for label in board["method"]]).dropna(subset="grid")
    groups = rows.groupby(["scope", "problem", "grid"], sort=False)
    # A setting that has no result at all ranks with those that solved nothing, but is nobody's best.
    is_best = (rows["rank"] == groups["rank"].transform("min")) & rows["calls"].notna()
    rows = rows.assign(tried=groups["rank"].transform("size"), best=is_best, order=groups.ngroup())
    return rows.sort_values("order", kind="stable", ignore_index=True)[[*_KEPT, "grid", "tried", "best"]]
