"""The quantities that the paper's claims are about, each with one value for every seed."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from analysis.published.setup import NETWORK_METHODS
from analysis.results import Results
from analysis.schema import CELL_KEY
from analysis.statistics.averages import ROW_KEY
from analysis.statistics.comparison import STAGES, losses, outcomes_by_cell, solved_by_cell
from analysis.statistics.costs import NO_BUDGET, costs_by_cell
from analysis.statistics.coverage import coverage

COST_FROM = 32
"""Below this N, the seconds are mostly a fixed cost."""


@dataclass(frozen=True)
class Evidence:
    """The cells of one problem that ran as the paper's did: with no budget, and with only the networks refined.

    Methods go by their names. Each frame has a row for each seed and a column for each N, and is empty if a method
    was not run.
    """

    cells: pd.DataFrame
    examples: pd.DataFrame
    gaps: pd.Series
    """The method of each cell that failed or is missing."""

    def outcome(
        self, method: str, column: str = "score", stage: str = "final", baseline: str = "bfgs", ties: str = "exact"
    ) -> pd.DataFrame:
        pair = self.examples[self.examples["method"].isin([method, baseline])]
        return _by_seed(outcomes_by_cell(pair, baseline, ties, stage), method, column)

    def solved(self, method: str) -> pd.DataFrame:
        return _by_seed(self._solved, method, "solved")

    def cost(self, method: str, column: str) -> pd.DataFrame:
        return _by_seed(self.cells, method, column)

    def mean_loss(self, method: str, stage: str) -> pd.DataFrame:
        return _by_seed(self.examples.groupby(CELL_KEY, as_index=False)[STAGES[stage]].mean(), method, STAGES[stage])

    def machines(self, methods: Collection[str]) -> int:
        return self.cells.loc[self.cells["method"].isin(methods), "machine"].nunique()

    @cached_property
    def _solved(self) -> pd.DataFrame:
        return solved_by_cell(self.examples, "reference")


def evidence_by_problem(results: Results, names: set[str]) -> dict[tuple[str, str], Evidence]:
    """By the name and the label of each problem among `names`.

    A method that ran under several labels counts only under its own name, so that none is picked for its results.
    """
    cells = costs_by_cell(results)
    cells = cells[cells["problem_name"].isin(names) & (cells["budget"] == NO_BUDGET)]
    cells = cells[cells["refined"].astype(bool) == cells["method_name"].isin(NETWORK_METHODS)]
    labels = cells.groupby(["problem", "method_name"])["method"].transform("nunique")
    cells = cells[(labels == 1) | (cells["method"] == cells["method_name"])]
    if cells.empty:
        return {}
    examples = losses(results).merge(cells[[*CELL_KEY, "method_name"]], on=CELL_KEY)
    gaps = coverage(results).query("status != 'ok'").merge(cells[[*ROW_KEY, "method_name"]].drop_duplicates())
    cells, examples = (frame.assign(method=frame["method_name"]) for frame in (cells, examples))
    return {
        (name, label): Evidence(
            own, examples[examples["problem"] == label], gaps["method_name"][gaps["problem"] == label]
        )
        for (name, label), own in cells.groupby(["problem_name", "problem"])
    }


def at_sizes(values: pd.DataFrame, least: float = 0, most: float = np.inf) -> pd.DataFrame:
    """The columns of these sizes, for the seeds that have all of them."""
    values = values.loc[:, [least <= n <= most for n in values]].dropna(axis=1, how="all")
    return values.dropna() if len(values.columns) else values.iloc[:0]


def mean(values: pd.DataFrame, least: float = 0, most: float = np.inf) -> pd.Series:
    return at_sizes(values, least, most).mean(axis=1)


def log_ratio(top: pd.DataFrame, bottom: pd.DataFrame) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        return np.log(top / bottom)


def slope(values: pd.DataFrame) -> pd.Series:
    """Of each seed's least-squares line against log2 N."""
    values = at_sizes(values)
    if len(values.columns) < 2:
        return pd.Series(dtype=float)
    octaves = np.log2(values.columns.to_numpy(float))
    return values @ (octaves - octaves.mean()) / (len(octaves) * octaves.var())


def growth(seconds: pd.DataFrame) -> pd.Series:
    """The power p in seconds ~ N^p, from the last N up to COST_FROM to the largest N beyond it."""
    sizes = sorted(seconds.columns)
    ends = [n for n in sizes if n <= COST_FROM][-1:] + [n for n in sizes if n > COST_FROM][-1:]
    return slope(np.log2(seconds[ends]))


def _by_seed(cells: pd.DataFrame, method: str, column: str) -> pd.DataFrame:
    return cells[cells["method"] == method].pivot(index="seed", columns="n", values=column).astype(float)
