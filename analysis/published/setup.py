"""The paper's sizes, seeds and stated constants, and where a sweep departs from them."""

import json
from dataclasses import dataclass

import pandas as pd

from analysis.results import Results
from analysis.statistics.costs import NO_BUDGET, costs_by_cell
from analysis.text import counted, number_ranges

NETWORK_METHODS = ("jpo", "supervised", "neural-adjoint")


@dataclass(frozen=True)
class PaperSweep:
    sizes: tuple[int, ...]
    seeds: int


_DOUBLING = (2, 4, 8, 16, 32, 64, 128, 256)
PAPER_SWEEPS = {
    "wave-packet": PaperSweep(_DOUBLING, 5),
    "billiards": PaperSweep(_DOUBLING, 4),
    "ks": PaperSweep(_DOUBLING, 10),
    "fluid": PaperSweep((4, 8, 32, 128), 4),
}

# Only what the paper states. Its other constants are unknown, so no value can be said to differ.
_PROBLEM_OPTIONS: dict[str, dict[str, object]] = {
    "wave-packet": {"noise": 0.1},
    "billiards": {"radius": 0.2, "elasticity": 0.8},
    "ks": {"duration": 25},
    "fluid": {"duration": 56, "noise": 0.5},
}
_INVERSE_NETWORKS: dict[str, dict[str, object]] = {
    "wave-packet": {"hidden": [64, 32]},
    "billiards": {"hidden": [128, 128, 128]},
    "ks": {"blocks": [32, 32, 64, 64], "hidden": [64, 64]},
    "fluid": {"blocks": [16, 32, 32, 32], "hidden": [64, 64]},
}


def _method_options(problem: str, method: str) -> dict[str, object]:
    if method not in NETWORK_METHODS:
        return {"refine": False}
    stated: dict[str, object] = {"refine": True, "learning_rate": 1e-3}
    if method != "neural-adjoint":
        stated |= _INVERSE_NETWORKS[problem]
    if method == "jpo":
        stated |= {"reduction": "clip", "percentile": 90}
    if (problem, method) == ("billiards", "jpo"):
        stated["learning_rate"] = 1e-4
    if problem == "ks":
        stated["iterations"] = 1000
    return stated


def departures(results: Results) -> list[str]:
    """Return a sentence for each of the paper's problems on which the finished cells depart from its set-up."""
    cells = costs_by_cell(results)
    cells = cells[cells["problem_name"].isin(PAPER_SWEEPS) & cells["method_name"].isin([*NETWORK_METHODS, "bfgs"])]
    sentences = []
    for (problem, name), group in cells.groupby(["problem", "problem_name"]):
        points, found = _differing_options(group["problem_options"], _PROBLEM_OPTIONS[name]), {}
        for (method, method_name), rows in group.groupby(["method", "method_name"]):
            budgets = [f"a budget of {budget} calls" for budget in sorted(set(rows["budget"]) - {NO_BUDGET})]
            options = _differing_options(rows["method_options"], _method_options(name, method_name))
            found[method] = [*_differing_sizes_and_seeds(rows, PAPER_SWEEPS[name]), *budgets, *options]
        for point in dict.fromkeys(point for each in found.values() for point in each):
            methods = [method for method in found if point in found[method]]
            points.append(point if len(methods) == len(found) else f"{point} for {', '.join(methods)}")
        if points:
            sentences.append(f"{problem} departs from the paper's set-up: {'; '.join(points)}.")
    return sentences


def _differing_sizes_and_seeds(cells: pd.DataFrame, sweep: PaperSweep) -> list[str]:
    seeds = cells.groupby("n")["seed"].nunique()
    points = []
    if tuple(seeds.index) != sweep.sizes:
        points.append(f"N = {number_ranges(seeds.index)} (paper: {number_ranges(sweep.sizes)})")
    if (seeds != sweep.seeds).any():
        count = counted(seeds.min(), "seed") if seeds.nunique() == 1 else f"{seeds.min()} to {seeds.max()} seeds"
        points.append(f"{count} (paper: {sweep.seeds})")
    return points


def _differing_options(stored: pd.Series, stated: dict[str, object]) -> list[str]:
    used = [json.loads(text) for text in sorted(set(stored.dropna()))]
    return [
        f"{name} = {'default' if options[name] is None else options[name]} (paper: {value})"
        for options in used
        for name, value in stated.items()
        if options.get(name, value) != value
    ]
