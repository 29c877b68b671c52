"""The loss at which an example counts as solved."""

from contextlib import suppress
from functools import partial

import numpy as np
import torch
from scipy.optimize import least_squares

from methods.bfgs import BFGS
from methods.descent.differences import difference_quotients
from methods.l_bfgs import LBFGS
from methods.machinery.bundling import Example, bundle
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
    task.loss_and_gradient(examples.truth[:1], [0])  # stored results count this loss, which may round differently
    if problem.confine and task.least_squares:
        descent = partial(_bounded_least_squares, eps=torch.finfo(problem.dtype).eps)
        bundle(task, descent, start=examples.truth[inexact], index=inexact)
    else:
        (LBFGS() if problem.confine else BFGS()).descend(task, examples.truth[inexact], inexact)
    return torch.minimum(loss, task.best_loss).tolist()


def _bounded_least_squares(example: Example, eps: float) -> np.ndarray:
    """Run the trust-region reflective method. Unlike L-BFGS-B, it does not stick at a bound where the slope is zero."""
    width = example.high - example.low

    def residuals(u: np.ndarray) -> np.ndarray:
        return example.residuals(example.low + u * width)

    def jacobian(u: np.ndarray) -> np.ndarray:
        steps = np.where(u > 0.5, -1, 1) * eps**0.5
        return difference_quotients(residuals, u[None], np.eye(len(u), dtype=bool), u + steps, steps[:, None]).T

    start = ((example.start - example.low) / width).clip(0, 1)
    with suppress(ValueError), np.errstate(all="ignore"):  # the simulation may diverge
        least_squares(residuals, start, jacobian, bounds=(0, 1), ftol=1e-10, xtol=1e-12, gtol=None)
    return example.start
