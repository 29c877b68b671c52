"""Checks whether a problem whose source has changed still behaves as it did when its cells were stored."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from analysis.loading.identity import BEGIN_AT_THE_START, is_built_in
from analysis.schema import CELL_KEY
from harness.cell.examples import Sample, sample
from harness.cell.probe import agrees
from harness.cell.rescoring import faults_of, rescore
from problems.base import Problem

RECORDED = Path(__file__).with_name("recorded.json")
"""Holds the probes of the first release's problems, whose cells store none."""
_MOST_CELLS = 12
_MOST_EXAMPLES = 32
_MOST_EXAMPLES_OF_LARGEST = 4096
"""The largest cell has this many examples scored, because a change may show only in rare examples."""


def cells_to_check(count: int) -> list[int]:
    """Choose evenly spaced positions among `count` cells."""
    return np.linspace(0, count - 1, min(count, _MOST_CELLS)).round().astype(int).tolist()


def behaves_as_stored(problem: Problem, cells: pd.DataFrame, examples: pd.DataFrame) -> bool:
    """Compare a problem with successful cells of one earlier variant of it. A problem that raises an error differs."""
    try:
        return _behaves_as_stored(problem, cells.iloc[cells_to_check(len(cells))], examples)
    except Exception:
        return False


def _behaves_as_stored(problem: Problem, cells: pd.DataFrame, examples: pd.DataFrame) -> bool:
    scored = []
    for position, cell in enumerate(cells.to_dict("records")):
        most = _MOST_EXAMPLES_OF_LARGEST if position == cells["n"].argmax() else _MOST_EXAMPLES
        rows = examples.merge(pd.DataFrame([cell])[CELL_KEY]).sort_values("example").head(most)
        regenerated = sample(problem, len(rows), int(cell["seed"]))
        if faults_of(regenerated, cell, rows)[0]:
            return False
        scored.append((cell, rows, regenerated))
    first = scored[0][0]
    if isinstance(first["problem_probe"], str):
        return agrees(problem, first["problem_probe"])
    # The first release stored no probe. A built-in problem has a recorded one, and all have their losses at the start.
    recorded = json.loads(RECORDED.read_text())["probes"]
    if is_built_in(first, "problem") and not agrees(type(problem)(), recorded[problem.name]):
        return False
    if any(_reproduces_start_losses(regenerated, rows) for _, rows, regenerated in scored):
        return True
    # Other methods begin elsewhere. Their scored points are evidence only if some are unsolved.
    has_unsolved = any((rows["fit_loss"] > problem.tie_atol).any() for _, rows, _ in scored)
    return has_unsolved and not BEGIN_AT_THE_START & set(cells["method_name"])


def _reproduces_start_losses(regenerated: Sample, rows: pd.DataFrame) -> bool:
    start = torch.tensor([parameter.first_guess for parameter in regenerated.problem.parameters], dtype=torch.float64)
    stored = torch.tensor(rows["start_loss"].to_numpy(float))
    return not rescore(regenerated, start.repeat(len(rows), 1), stored).wrong.any()
