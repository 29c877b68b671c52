"""Whether a problem whose source has changed still behaves as it did when some cells were stored."""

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
"""What `make certify` saw each built-in part do."""
MOST_CELLS = 12
_MOST_EXAMPLES = 32
_MOST_OF_THE_LARGEST = 4096
"""A change may show in rare examples only."""


def spread_over(count: int) -> list[int]:
    """The places of the cells to score again, among so many."""
    return np.linspace(0, count - 1, min(count, MOST_CELLS)).round().astype(int).tolist()


def behaves_as_stored(problem: Problem, cells: pd.DataFrame, examples: pd.DataFrame) -> bool:
    """`cells` are finished cells of one variant of the problem. A problem that raises does not."""
    try:
        return _behaves_as_stored(problem, cells.iloc[spread_over(len(cells))], examples)
    except Exception:
        return False


def _behaves_as_stored(problem: Problem, cells: pd.DataFrame, examples: pd.DataFrame) -> bool:
    scored = []
    for place, cell in enumerate(cells.to_dict("records")):
        most = _MOST_OF_THE_LARGEST if place == cells["n"].argmax() else _MOST_EXAMPLES
        rows = examples.merge(pd.DataFrame([cell])[CELL_KEY]).sort_values("example").head(most)
        remade = sample(problem, len(rows), int(cell["seed"]))
        if faults_of(remade, cell, rows)[0]:
            return False
        scored.append((cell, rows, remade))
    first = scored[0][0]
    if isinstance(first["problem_probe"], str):
        return agrees(problem, first["problem_probe"])
    # The first release stored no probe. Ours have a recorded one, and any other has its losses at the start.
    if is_built_in(first, "problem") and not agrees(
        type(problem)(), json.loads(RECORDED.read_text())["probes"][problem.name]
    ):
        return False
    if any(_began_at_the_start(remade, rows) for _, rows, remade in scored):
        return True
    telling = any((rows["fit_loss"] > problem.tie_atol).any() for _, rows, _ in scored)
    return telling and not BEGIN_AT_THE_START & set(cells["method_name"])


def _began_at_the_start(remade: Sample, rows: pd.DataFrame) -> bool:
    start = torch.tensor([parameter.first_guess for parameter in remade.problem.parameters], dtype=torch.float64)
    return not rescore(remade, start.repeat(len(rows), 1), torch.tensor(rows["start_loss"].to_numpy(float))).wrong.any()
