"""What the cells cost: seconds by phase and simulator calls, with the machine and budget behind them."""

from collections import defaultdict
from collections.abc import Iterable

import pandas as pd

from analysis.results import Results
from analysis.statistics.averages import SIZE_KEY
from analysis.statistics.coverage import GAPS, coverage, finished
from analysis.text import counted

NO_BUDGET = "none"
_BUILT_IN_PHASES = ("training", "surrogate", "solve")


def wall_clock(results: Results) -> pd.DataFrame:
    """Compute the mean seconds per cell, by phase, and the mean simulator calls per example.

    Cells that differ in hardware, device, threads or budget get separate rows.

    Parameters
    ----------
    results : Results
        The results, from `load`.

    Returns
    -------
    pandas.DataFrame
        One row for each problem, method, size, machine and budget, with these columns:

        - `problem`, `method`, `n`: the labels and the size.
        - `fit_seconds`: the time before refinement.
        - `phase_NAME_seconds`: the part of `fit_seconds` in each phase that a method named, such as "training".
        - `unnamed_seconds`: the rest of `fit_seconds`.
        - `refine_seconds`: the time of the refinement, or NaN if there was none.
        - `seconds`: the time of fit and refinement together.
        - `seconds_error`: the error of that mean over seeds, as in `better_equal`.
        - `calls`: the simulator calls per example, including refinement and training data.
        - `budget`: the calls allowed per example, as text, or "none".
        - `machine`: the hardware, the device and the number of threads, as text.
        - `seeds`: the number of seeds behind the means.
        - `failed`, `missing`: the numbers of cells of this problem, method and size that failed or timed out, and
          that were not run.

    Examples
    --------
    >>> import analysis
    >>> table = analysis.wall_clock(analysis.load("reference://hard"))
    >>> rows = table.query("problem == 'seismic' and method == 'bfgs'")
    >>> rows.set_index("n")["calls"].round().to_dict()
    {16: 163.0, 256: 167.0}
    """
    cells = costs_by_cell(results)
    phases = pd.DataFrame([_phase_seconds(named) for named in cells["phases"]], index=cells.index)
    built_in = [name for name in _BUILT_IN_PHASES if name in phases]
    phases = phases[built_in + sorted(set(phases) - set(built_in))].add_prefix("phase_").add_suffix("_seconds")
    groups = cells.join(phases).groupby([*SIZE_KEY, "machine", "budget"])
    table = groups[["fit_seconds", "refine_seconds", "seconds", "calls"]].mean().assign(seeds=groups.size())
    for column in phases:
        # A cell that skipped one of its method's phases spent no time in it.
        table[column] = groups[column].sum(min_count=1) / table["seeds"]
    table["seconds_error"] = (groups["seconds"].std(ddof=0) / table["seeds"] ** 0.5).where(table["seeds"] > 1)
    gaps = coverage(results).groupby(SIZE_KEY, as_index=False)[GAPS].sum()
    table = gaps.merge(table.reset_index(), how="left", on=SIZE_KEY)
    table["seeds"] = table["seeds"].fillna(0).astype(int)
    # The first release counted nested phases twice, which leaves the rest unknown.
    unnamed = table["fit_seconds"] - table[list(phases)].sum(axis=1)
    table["unnamed_seconds"] = unnamed.where(unnamed > -1e-9).clip(lower=0)
    times = ["fit_seconds", *phases, "unnamed_seconds", "refine_seconds", "seconds", "seconds_error"]
    return table[[*SIZE_KEY, *times, "calls", "budget", "machine", "seeds", *GAPS]]


def costs_by_cell(results: Results) -> pd.DataFrame:
    """Return the finished cells with their total `seconds`, `calls` per example, and `machine` and `budget` as text."""
    cells = finished(results)
    fit, refine = cells["fit_seconds"].astype(float), cells["refine_seconds"].astype(float)
    return cells.assign(
        fit_seconds=fit,
        refine_seconds=refine.where(cells["refined"].astype(bool)),
        seconds=fit + refine.fillna(0),
        calls=cells["forward_calls"].astype(float) / cells["n"],
        machine=pd.Series(map(_machine_text, cells["hardware"], cells["device"], cells["threads"]), dtype=str),
        budget=pd.Series(map(budget_text, cells["budget"]), dtype=str),
        refinement=cells["refinement"].astype(object).fillna("bfgs"),
    )


def budget_text(budget: float | None) -> str:
    return NO_BUDGET if budget is None or pd.isna(budget) else str(int(budget))


def _machine_text(hardware: str, device: str, threads: float) -> str:
    count = "unknown threads" if pd.isna(threads) else counted(int(threads), "thread")
    return f"{hardware} ({device}, {count})"


def _phase_seconds(phases: object) -> dict[str, float]:
    seconds: dict[str, float] = defaultdict(float)
    if isinstance(phases, Iterable):
        for phase in phases:
            seconds[phase["name"]] += phase["seconds"]
    return dict(seconds)
