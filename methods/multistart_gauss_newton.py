"""Multistart: bounded Gauss-Newton descents from screened random starts."""

import math
from dataclasses import dataclass
from itertools import count

import numpy as np
from pydantic import PositiveInt
from torch import Tensor

from methods.base import Method
from methods.descent.local_search import (
    POLISHING_SHARE,
    inexact_examples,
    polish,
    pruned_descents,
    repeated_to_fill_a_batch,
)
from methods.descent.scaled_task import ScaledTask
from methods.machinery.meter import to_numpy
from methods.task import Task

DEFAULT_STARTS = 16


@dataclass(frozen=True)
class MultistartGaussNewton(Method):
    """Bounded descents of `gauss-newton` from screened random starts, until the budget ends.

    The first descent begins at the start. A later one is abandoned once it falls too slowly to reach the example's best
    loss. An example that is fitted to rounding gets no more descents.

    Parameters
    ----------
    refine : bool, default False
        Whether BFGS refines the result.
    samples : int, default 32
        Each start is the best of this many uniform points.
    starts : int, optional
        The most random starts for each example. The default is as many as the budget allows, or 16 without one.
    """

    name = "multistart-gauss-newton"

    samples: PositiveInt = 32
    starts: PositiveInt | None = None

    def solve(self, task: Task) -> Tensor:
        limit = self.starts or (DEFAULT_STARTS if math.isinf(task.calls_left) else None)
        with np.errstate(all="ignore"):
            scaled = ScaledTask(task, confined=True)
            with task.limit((1 - POLISHING_SHARE) * task.calls_left):
                start = scaled.to_unit(to_numpy(task.start)).clip(0, 1)
                pruned_descents(scaled, start, np.arange(task.n), gauss_newton=True, patience=math.inf)
                self._restart(scaled, limit)
            polish(scaled)
            if limit is None:
                self._restart(scaled, None)
        return task.best_x

    def _restart(self, scaled: ScaledTask, limit: int | None) -> None:
        for _ in range(limit) if limit else count():
            index = inexact_examples(scaled)
            if not len(index):
                return
            index = index if limit else repeated_to_fill_a_batch(scaled, index)
            starts = scaled.best_of(scaled.rng.random((self.samples, len(index), scaled.task.d)), index)
            pruned_descents(scaled, starts, index, gauss_newton=True)
