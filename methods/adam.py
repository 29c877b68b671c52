"""Adam (Kingma and Ba, 2015) on each example's parameters, scaled by their ranges."""

import math
from dataclasses import dataclass

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from methods.base import Method
from methods.task import Task, calls_per_example

BETAS = (0.9, 0.99)


@dataclass(frozen=True, kw_only=True)
class Adam(Method):
    """Adam on the parameters, within the ranges, with a rate that falls to zero along a cosine.

    Parameters
    ----------
    refine : bool, default True
        Whether BFGS refines the result.
    learning_rate : float, default 0.03
        The size of the first step, as a fraction of each range.
    iterations : int, optional
        The number of steps. The default is three quarters of the budget, or 1000 without one.
    """

    name = "adam"

    refine: bool = True
    learning_rate: PositiveFloat = 0.03
    iterations: PositiveInt | None = None

    def solve(self, task: Task) -> Tensor:
        steps = self.iterations or calls_per_example(task, share=0.75, otherwise=1000)
        x, width = task.start.clone(), task.high - task.low
        mean, square = torch.zeros_like(x), torch.zeros_like(x)
        for step in range(1, steps + 1):
            gradient = task.loss_and_gradient(x)[1] * width
            mean, square = mean.lerp(gradient, 1 - BETAS[0]), square.lerp(gradient.square(), 1 - BETAS[1])
            # Adam's epsilon is left out, so that the steps do not depend on the unit of the loss.
            direction = (mean / (1 - BETAS[0] ** step) / (square / (1 - BETAS[1] ** step)).sqrt()).nan_to_num(0, 0, 0)
            rate = self.learning_rate * (1 + math.cos(math.pi * (step - 1) / steps)) / 2
            x = (x - rate * width * direction).clamp(task.low, task.high)
        return task.best_x
