"""What the cells cost: seconds by phase and simulator calls, with the machine and budget behind them."""

from collections import Counter

import pandas as pd

from analysis.results import Results
from analysis.schema import CELL_KEY
from analysis.statistics.coverage import count_gaps, coverage, finished

NO_BUDGET = "none"
_BUILT_IN_PHASES = ("training", "surrogate", "solve")


def costs_by_cell(results: Results) -> pd.DataFrame:
    """Finished cells with `seconds` in all, `calls` per example, and `machine` and `budget` as text."""
    cells = finished(results)
    fit, refine = cells["fit_seconds"].astype(float), cells["refine_seconds"].astype(float)
    setups = zip(cells["hardware"], cells["device"], cells["threads"], strict=True)
    return cells.assign(
        fit_seconds=fit,
        refine_seconds=refine.where(cells["refined"].astype(bool)),
        seconds=fit + refine.fillna(0),
        calls=cells["forward_calls"].astype(float) / cells["n"],
        machine=pd.Series([_machine(*setup) for setup in setups], dtype=str),
        budget=pd.Series([budget_text(budget) for budget in cells["budget"]], dtype=str),
    )


def budget_text(budget: float | None) -> str:
    return NO_BUDGET if budget is None or pd.isna(budget) else str(int(budget))


def wall_clock(results: Results) -> pd.DataFrame:
    """Mean seconds per cell, one row per (problem, method, n, machine, budget).

    Each phase that a method named is a part of `fit_seconds`, in a column `phase_NAME_seconds`, and
    `unnamed_seconds` is the rest.
    `failed` and `missing` count the cells of that (problem, method, n) that have no time.
    """
    cells = costs_by_cell(results)
    phases = pd.DataFrame([_phase_seconds(named) for named in cells["phases"]], index=cells.index)
    built_in = [name for name in _BUILT_IN_PHASES if name in phases]
    names = built_in + sorted(set(phases.columns) - set(built_in))
    size_key = CELL_KEY[:3]
    key = [*size_key, "machine", "budget"]
    # A cell that skipped one of its method's phases spent no time in it.
    phases = phases[names].rename(columns=lambda name: f"phase_{name}_seconds")
    groups = pd.concat([cells[[*key, "fit_seconds", "refine_seconds", "seconds", "calls"]], phases], axis=1)
    groups = groups.groupby(key)
    seeds = groups.size()
    table = groups.mean()
    for column in phases:
        table[column] = groups[column].sum(min_count=1) / seeds
    table["seconds_error"] = (groups["seconds"].std(ddof=0) / seeds**0.5).where(seeds > 1)
    table = count_gaps(coverage(results), size_key).merge(
        table.assign(seeds=seeds).reset_index(), how="left", on=size_key
    )
    table["seeds"] = table["seeds"].fillna(0).astype(int)
    # The first release counted nested phases twice, which leaves the rest unknown.
    unnamed = table["fit_seconds"] - table[list(phases)].sum(axis=1)
    table["unnamed_seconds"] = unnamed.where(unnamed > -1e-9).clip(lower=0)
    times = ["fit_seconds", *phases, "unnamed_seconds", "refine_seconds", "seconds", "seconds_error"]
    return table[[*size_key, *times, "calls", "budget", "machine", "seeds", "failed", "missing"]]


def phase_names(times: pd.DataFrame) -> dict[str, str]:
    """The phase columns of `wall_clock`, each with its phase's name."""
    columns = [column for column in times if column.startswith("phase_")]
    return {column: column.removeprefix("phase_").removesuffix("_seconds") for column in columns}


def _phase_seconds(phases: object) -> dict[str, float]:
    seconds: Counter = Counter()
    for phase in phases if hasattr(phases, "__iter__") else ():
        seconds[phase["name"]] += phase["seconds"]
    return dict(seconds)


def _machine(hardware: str, device: str, threads: float) -> str:
    count = "unknown threads" if pd.isna(threads) else f"{int(threads)} thread{'s' * (int(threads) != 1)}"
    return f"{hardware} ({device}, {count})"
