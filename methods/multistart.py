"""Screen Sobol points, then run BFGS from the best few of each example."""

from dataclasses import dataclass

import torch
from pydantic import PositiveInt
from torch import Tensor

from methods.base import Method
from methods.bfgs import BFGS
from methods.task import Task


@dataclass(frozen=True)
class MultistartBFGS(Method):
    """BFGS from the best few of many quasi-random points.

    Parameters
    ----------
    refine : bool, default False
        Whether BFGS refines the result.
    samples : int, default 128
        The Sobol points that are screened for each example, besides its start. They get at most half of a budget.
    starts : int, default 3
        The number of BFGS runs for each example.
    """

    name = "multistart-bfgs"

    samples: PositiveInt = 128
    starts: PositiveInt = 3

    def solve(self, task: Task) -> Tensor:
        samples = max(1, int(min(self.samples, task.calls_left / (2 * task.n))))
        sobol = torch.quasirandom.SobolEngine(task.d, scramble=True, seed=task.draw_seed())
        candidates = task.low + (task.high - task.low) * sobol.draw(samples, dtype=torch.float64).to(task.low)
        points = torch.cat([task.start[None], candidates[:, None].expand(-1, task.n, -1)])
        losses = torch.stack([task.loss(x) for x in points])
        # Rank by rank, so that a budget cuts off the least promising starts and no example as a whole.
        for chosen in losses.argsort(dim=0, stable=True)[: self.starts]:
            BFGS().descend(task, points[chosen, torch.arange(task.n, device=points.device)])
        return task.best_x
