"""The results of one or more sweeps, in memory."""

from dataclasses import dataclass, field

import pandas as pd


@dataclass(frozen=True)
class Run:
    """One `jpobench run` that computed something."""

    command: str
    sweep: str
    """The resolved sweep, as the text of a sweep file that repeats it."""
    started: str
    """ISO 8601, in UTC."""
    seconds: float | None
    """None while it runs, or if it was killed."""


@dataclass(frozen=True)
class Results:
    """The tables of `analysis.schema`, each sorted by its key, and what was meant to be in them."""

    examples: pd.DataFrame
    cells: pd.DataFrame
    curves: pd.DataFrame
    planned: pd.DataFrame
    """The key of every cell that was asked for, whether or not it has a result."""
    portraits: pd.DataFrame
    theory: pd.DataFrame | None = None
    runs: tuple[Run, ...] = field(default=())
    notes: tuple[str, ...] = field(default=())
    """What a reader should know about how these results were put together. The report shows them first."""
