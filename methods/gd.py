"""Gradient descent with a step size per example, which grows after a gain and shrinks after a loss."""

from dataclasses import dataclass
from typing import Annotated

import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from methods.base import Method
from methods.task import Task


@dataclass(frozen=True)
class GradientDescent(Method):
    """Gradient descent on each example, with a step size that adapts."""

    name = "gd"

    iterations: PositiveInt = 1000
    """An example stops sooner once the precision allows it no more progress."""
    first_step: PositiveFloat = 0.01
    """Length of the first step, as a share of the diagonal of the ranges."""
    growth: Annotated[float, Field(ge=1)] = 1.2
    shrinkage: Annotated[float, Field(gt=0, lt=1)] = 0.5

    def solve(self, task: Task) -> Tensor:
        x = task.start.clone()
        loss, gradient = task.loss_and_gradient(x)
        rate = self.first_step * (task.high - task.low).norm() / gradient.norm(dim=1)
        eps = torch.finfo(x.dtype).eps
        for _ in range(self.iterations):
            step = rate[:, None] * gradient
            promised = (step * gradient).sum(1)
            moving = ((promised > eps * loss.abs()) & (x - step != x).any(1)).nonzero().flatten()
            if len(moving) == 0:
                break
            trial = x[moving] - step[moving]
            new_loss, new_gradient = task.loss_and_gradient(trial, moving)
            gained = new_loss < loss[moving]
            rate[moving] *= torch.where(gained, self.growth, self.shrinkage)
            # Not a selection of the rows that gained, whose number the host would have to wait for.
            x[moving] = trial.where(gained[:, None], x[moving])
            loss[moving] = new_loss.where(gained, loss[moving])
            gradient[moving] = new_gradient.where(gained[:, None], gradient[moving])
        return x
