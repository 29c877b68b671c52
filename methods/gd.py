"""Gradient descent with a "bold driver" step size, which grows after an accepted step and shrinks otherwise."""

from dataclasses import dataclass
from typing import Annotated

import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from methods.base import Method
from methods.task import Task


@dataclass(frozen=True)
class GradientDescent(Method):
    """Gradient descent on each example, with a step size that adapts.

    Parameters
    ----------
    refine : bool, default False
        Whether BFGS refines the result.
    iterations : int, default 1000
        The largest number of steps. An example stops sooner once the precision allows no more progress.
    first_step : float, default 0.01
        The length of the first step, as a fraction of the diagonal of the ranges.
    growth, shrinkage : float, default 1.2 and 0.5
        The factors on an example's rate after an accepted and after a rejected step.
    """

    name = "gd"

    iterations: PositiveInt = 1000
    first_step: PositiveFloat = 0.01
    growth: Annotated[float, Field(ge=1)] = 1.2
    shrinkage: Annotated[float, Field(gt=0, lt=1)] = 0.5

    def solve(self, task: Task) -> Tensor:
        x = task.start.clone()
        loss, gradient = task.loss_and_gradient(x)
        rate = self.first_step * (task.high - task.low).norm() / gradient.norm(dim=1)
        eps = torch.finfo(x.dtype).eps
        for _ in range(self.iterations):
            step = rate[:, None] * gradient
            predicted_reduction = (step * gradient).sum(1)
            active = ((predicted_reduction > eps * loss.abs()) & (x - step != x).any(1)).nonzero().flatten()
            if len(active) == 0:
                break
            trial = x[active] - step[active]
            new_loss, new_gradient = task.loss_and_gradient(trial, active)
            accepted = new_loss < loss[active]
            rate[active] *= torch.where(accepted, self.growth, self.shrinkage)
            # Indexing by the mask would make the host wait for the GPU.
            x[active] = trial.where(accepted[:, None], x[active])
            loss[active] = new_loss.where(accepted, loss[active])
            gradient[active] = new_gradient.where(accepted[:, None], gradient[active])
        return x
