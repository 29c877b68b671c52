"""The loss at which an example counts as solved."""

import torch

from methods.bfgs import BFGS
from methods.l_bfgs import LBFGS
from methods.machinery.objective import Objective
from methods.task import Task
from problems.base import Examples, Problem


def reference_losses(problem: Problem, examples: Examples) -> list[float | None]:
    """Return the loss at each truth, or the lowest that SciPy reaches from there, as the problem's `solved_by` says."""
    if examples.truth is None:
        return [problem.attainable_loss] * len(examples)
    loss = Objective(problem, examples.context, examples.target).evaluate(examples.truth).loss
    if problem.solved_by == "truth":
        return loss.tolist()
    task, inexact = Task(problem, examples), (loss.abs() > problem.tie_atol**2).nonzero().flatten().tolist()
    (LBFGS() if problem.confine else BFGS()).descend(task, examples.truth[inexact], inexact)
    return torch.minimum(loss, task.best_loss).tolist()
