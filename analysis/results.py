"""The results of one or more sweeps, in memory."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Run:
    """One `jpobench run` that computed something. `Results.runs` describes the fields."""

    command: str
    sweep: str
    started: str
    seconds: float | None


@dataclass(frozen=True)
class Results:
    """The tables of one or more result folders, as `load` returns them.

    A *cell* is one method solving `n` examples of one problem, for one seed. The columns `problem`, `method`, `n` and
    `seed` are its key, and the first four tables are sorted by them. The manual's page on storage describes every
    column.

    Attributes
    ----------
    examples : pandas.DataFrame
        One row for each `example` of each cell that succeeded. It holds the answer and its loss before refinement
        (`fit_x`, `fit_loss`) and after it (`x`, `loss`), with the `truth` and the `reference_loss`.
    cells : pandas.DataFrame
        One row for each stored cell, with its `status` ("ok", "failed" or "timeout"), its seconds and simulator calls,
        and the options, code and machine behind it.
    curves : pandas.DataFrame
        One row for each recorded `step` of each cell that succeeded, with quantiles of the loss over its examples.
    planned : pandas.DataFrame
        The key of every cell that was asked for, whether or not it has a result.
    portraits : pandas.DataFrame
        The points of the report's figure of each problem: one example's target and its loss landscape.
    theory : pandas.DataFrame or None
        The measurements of `jpobench theory`, if there are any. The columns are `experiment`, `reduction`, `snr`, `n`,
        `seed` and `aligned`, which is the share of updates that point the right way.
    runs : tuple
        The runs that computed the cells, oldest first. Each has the attributes `command`, `sweep` (the text of a sweep
        file that repeats it), `started` (ISO 8601, in UTC) and `seconds` (None while it runs, or if it was killed).
    notes : tuple of str
        Remarks on how these results were put together. The report shows them first.
    """

    examples: pd.DataFrame
    cells: pd.DataFrame
    curves: pd.DataFrame
    planned: pd.DataFrame
    portraits: pd.DataFrame
    theory: pd.DataFrame | None = None
    runs: tuple[Run, ...] = ()
    notes: tuple[str, ...] = ()
