"""The quantities that the paper's claims are about, each with one value for every seed."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from analysis.published.setup import NETWORK_METHODS, PAPER_SWEEPS
from analysis.results import Results
from analysis.schema import CELL_KEY
from analysis.statistics.averages import ROW_KEY
from analysis.statistics.comparison import example_losses, outcomes_by_cell, solved_by_cell
from analysis.statistics.costs import NO_BUDGET, costs_by_cell
from analysis.statistics.coverage import coverage

_FIXED_COST_SIZE = 32
"""Below this N, the seconds are mostly a fixed cost."""


@dataclass(frozen=True)
class ProblemResults:
    """The cells of one problem that ran as the paper's did: with no budget, and with only the networks refined.

    Methods are identified by name, not by label. Each measure is a frame with a row for each seed and a column for
    each N, and is empty if the method was not run.
    """

    cells: pd.DataFrame  # `costs_by_cell`, with each cell's share `solved` and its mean `fit_loss` and `loss`
    examples: pd.DataFrame  # `example_losses`
    gaps: pd.Series  # the method of each cell that failed or is missing

    def outcome(
        self, method: str, column: str = "score", stage: str = "final", baseline: str = "bfgs", ties: str = "exact"
    ) -> pd.DataFrame:
        pair = self.examples[self.examples["method"].isin([method, baseline])]
        return _by_seed(outcomes_by_cell(pair, baseline, ties, stage), method, column)

    def column(self, method: str, column: str) -> pd.DataFrame:
        return _by_seed(self.cells, method, column)

    def log_ratio(self, numerator: tuple[str, str], denominator: tuple[str, str]) -> pd.DataFrame:
        """Return the logarithm of the ratio of two columns, each given as (method, column)."""
        with np.errstate(all="ignore"):
            return np.log(self.column(*numerator) / self.column(*denominator))

    def machines(self, methods: Collection[str]) -> int:
        return self.cells.loc[self.cells["method"].isin(methods), "machine"].nunique()


def results_by_problem(results: Results) -> dict[tuple[str, str], ProblemResults]:
    """Return the results on each of the paper's problems, by the problem's name and label.

    A method that ran under several labels counts only under its own name, so that none is picked for its results.
    """
    cells = costs_by_cell(results)
    cells = cells[cells["problem_name"].isin(PAPER_SWEEPS) & (cells["budget"] == NO_BUDGET)]
    cells = cells[cells["refined"].astype(bool) == cells["method_name"].isin(NETWORK_METHODS)]
    labels = cells.groupby(["problem", "method_name"])["method"].transform("nunique")
    cells = cells[(labels == 1) | (cells["method"] == cells["method_name"])]
    if cells.empty:
        return {}
    examples = example_losses(results).merge(cells[CELL_KEY])
    cells = cells.merge(solved_by_cell(examples, "reference"), on=CELL_KEY)
    cells = cells.merge(examples.groupby(CELL_KEY, as_index=False)[["fit_loss", "loss"]].mean(), on=CELL_KEY)
    gaps = coverage(results).query("status != 'ok'").merge(cells[[*ROW_KEY, "method_name"]].drop_duplicates())
    cells, examples = (frame.assign(method=frame["method_name"]) for frame in (cells, examples))
    return {
        (name, label): ProblemResults(
            own, examples[examples["problem"] == label], gaps["method_name"][gaps["problem"] == label]
        )
        for (name, label), own in cells.groupby(["problem_name", "problem"])
    }


def _at_sizes(values: pd.DataFrame, min_n: float = 0, max_n: float = np.inf) -> pd.DataFrame:
    """Keep the columns of these sizes, and the seeds that have all of them."""
    values = values.loc[:, [min_n <= n <= max_n for n in values]].dropna(axis=1, how="all")
    return values.dropna() if len(values.columns) else values.iloc[:0]


def mean(values: pd.DataFrame, min_n: float = 0, max_n: float = np.inf) -> pd.Series:
    return _at_sizes(values, min_n, max_n).mean(axis=1)


def slope(values: pd.DataFrame) -> pd.Series:
    """Return the slope of each seed's least-squares line against log2 N."""
    values = _at_sizes(values)
    if len(values.columns) < 2:
        return pd.Series(dtype=float)
    log_n = np.log2(values.columns.to_numpy(float))
    return values @ (log_n - log_n.mean()) / (len(log_n) * log_n.var())


def scaling_exponent(seconds: pd.DataFrame) -> pd.Series:
    """Return p in seconds ~ N^p, from the largest N up to `_FIXED_COST_SIZE` and the largest N beyond it."""
    small = [n for n in seconds if n <= _FIXED_COST_SIZE]
    large = [n for n in seconds if n > _FIXED_COST_SIZE]
    ends = [max(small), max(large)] if small and large else []
    return slope(np.log2(seconds[ends]))


def _by_seed(cells: pd.DataFrame, method: str, column: str) -> pd.DataFrame:
    return cells[cells["method"] == method].pivot(index="seed", columns="n", values=column).astype(float)
