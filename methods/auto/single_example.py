"""One example of a task as a task of its own, for the control in which the examples share nothing."""

import numpy as np
import torch
from torch import Tensor

from methods.machinery.objective import Evaluation, Extra
from methods.task import Index, Points, Task, meter_of


class SingleExample(Task):
    """A view of one example. Its calls, its best point and its random numbers are those of the whole task."""

    def __init__(self, task: Task, example: int) -> None:
        vars(self).update(vars(task))
        self._whole, self._rows = task, slice(example, example + 1)
        self.n, self.start, self.target = 1, task.start[self._rows], task.target[self._rows]
        self.context = {name: value[self._rows] for name, value in task.context.items()}

    @property
    def best_x(self) -> Tensor:
        return torch.tensor(meter_of(self).history.best_x[self._rows]).to(self.low)

    @property
    def best_loss(self) -> Tensor:
        return torch.tensor(meter_of(self).history.best_loss[self._rows]).to(self.low)

    def _evaluate(self, points: Points, index: Index, extra: Extra) -> Evaluation:
        return self._whole._evaluate(points, np.full(len(points), self._rows.start), extra)
