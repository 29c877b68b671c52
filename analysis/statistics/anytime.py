"""Anytime profiles: the share solved against the calls spent, after COCO (Hansen et al., 2021)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from analysis.results import Results
from analysis.schema import CELL_KEY
from analysis.statistics.accuracy import gaps_and_lacks
from analysis.statistics.averages import ALL, ROW_KEY
from analysis.statistics.comparison import goals, losses, reaches
from analysis.statistics.coverage import finished, in_order, judged_by_error

_STEPS = np.array([1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8])
"""The numbers of calls in each decade, by default."""


def profiles(results: Results, solved: str = "reference", calls: Sequence[float] | None = None) -> pd.DataFrame:
    """The share `solved` once a cell had made so many `calls` per example, per (problem, method, n, calls).

    It is a mean over the seeds whose improvements were stored, and `lacking` counts the others.
    """
    times, cells = solving_calls(results, solved), finished(results)
    problems = set(cells["problem"]) - judged_by_error(results)
    gaps = gaps_and_lacks(results, times, problems)
    spent = np.fmax(cells["forward_calls"].astype(float) / cells["n"], cells["budget"].astype(float))
    ends = spent.groupby(cells["problem"]).max()
    groups = {key: np.sort(rows["calls"]) for key, rows in times.groupby([*ROW_KEY, "n"])}
    rows = []
    for row in gaps[gaps["n"] != ALL].to_dict("records"):
        # Cells of one size weigh the same, so their examples can be pooled.
        own = groups.get((row["problem"], row["method"], row["n"]), np.zeros(0))
        for at in _round_numbers(ends[row["problem"]]) if calls is None else calls:
            share = own.searchsorted(at, "right") / len(own) if len(own) else np.nan
            rows.append({**row, "calls": at, "solved": share, "seeds": len(own) // row["n"]})
    return pd.DataFrame(rows, columns=[*ROW_KEY, "n", "calls", "solved", "seeds", "failed", "missing", "lacking"])


def solving_calls(results: Results, solved: str) -> pd.DataFrame:
    """The `calls` per example that its cell had made when each example was first solved; infinite for never."""
    examples = losses(results)
    examples = examples.assign(goal=goals(examples, solved))
    stored = in_order(results.examples[[*CELL_KEY, "example", "improved_at", "improved_to"]], "example")
    examples = examples.merge(stored.dropna(subset="improved_at"), on=[*CELL_KEY, "example"])
    owner = np.repeat(np.arange(len(examples)), [len(at) for at in examples["improved_at"]])
    at, to = (np.concatenate([np.zeros(0), *examples[column]]) for column in ("improved_at", "improved_to"))
    hit = reaches(to, *(examples[column].to_numpy(float)[owner] for column in ("goal", "tie_atol", "tie_rtol")))
    first = np.full(len(examples), np.inf)
    np.minimum.at(first, owner[hit], at[hit])
    return examples[[*CELL_KEY, "example"]].assign(calls=first / examples["n"].to_numpy())


def _round_numbers(most: float) -> list[int]:
    """Up to the first that is at least `most`."""
    numbers = np.unique(np.outer(10.0 ** np.arange(13), _STEPS).round().astype(int))
    return numbers[: numbers.searchsorted(most) + 1].tolist()
