"""Scoring a trained network's predictions on the training examples and on held-out ones."""

from typing import Any

import torch
from torch import Tensor

from analysis.metrics import normalised_rmse
from methods.machinery.objective import Objective
from methods.task import Task
from problems.base import Examples, Problem

UNSEEN_EXAMPLES = 64


def generalisation(problem: Problem, task: Task, seen: Examples, unseen: Examples) -> dict[str, float | None]:
    """Return the median loss and the mean parameter error of the predictions, as columns of `cells`."""
    network: Any = task.network
    columns: dict[str, float | None] = {}
    for name, examples in (("seen", seen), ("unseen", unseen)):
        with torch.no_grad():
            observed = {key: value.clone() for key, value in examples.context.items()}, examples.target.clone()
            x = torch.as_tensor(network.predict(*observed)).to(task.low)
        problem.check_shape(x)
        loss = Objective(problem, examples.context, examples.target).evaluate(x).loss
        columns[f"{name}_loss"] = float(loss.quantile(0.5, interpolation="lower"))
        columns[f"{name}_error"] = None if examples.truth is None else _error(x, examples.truth, task)
    return columns


def _error(x: Tensor, truth: Tensor, task: Task) -> float:
    return float(normalised_rmse(x, truth, task.low, task.high).mean())
