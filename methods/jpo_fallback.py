"""JPO, with its outliers handed back to BFGS, as the paper's discussion suggests."""

from dataclasses import dataclass

from pydantic import NonNegativeFloat
from torch import Tensor

from methods.bfgs import BFGS
from methods.jpo import JPO
from methods.machinery.meter import OutOfCalls
from methods.task import Task

FALLBACK_CALLS = 20
"""Calls per example that a budget keeps back for the outliers, but never more than a quarter of it."""


def outliers(loss: Tensor, deviations: float) -> Tensor:
    """Losses that are infinite, or this many robust standard deviations above the median."""
    median = loss.median()
    deviation = 1.4826 * (loss - median).abs().median()
    return ~loss.isfinite() | (loss > median + deviations * deviation)


@dataclass(frozen=True, kw_only=True)
class JPOFallback(JPO):
    """JPO, then BFGS from the start on the examples whose loss is an outlier."""

    name = "jpo-fallback"

    deviations: NonNegativeFloat = 3.0

    def solve(self, task: Task) -> Tensor:
        with task.limit(task.calls_left - min(FALLBACK_CALLS * task.n, task.calls_left / 4)) as training:
            super().solve(task)
        with task.phase("fallback"):
            BFGS().descend(task, index=outliers(task.best_loss, self.deviations).nonzero().flatten().tolist())
        if training.cut_short:
            raise OutOfCalls  # ends with the best points too, and is recorded
        return task.best_x
