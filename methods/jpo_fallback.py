"""JPO, with its outliers handed back to BFGS, as the paper's discussion suggests."""

from dataclasses import dataclass

from pydantic import NonNegativeFloat
from torch import Tensor

from methods.bfgs import BFGS
from methods.jpo import JPO
from methods.machinery.meter import OutOfCalls
from methods.task import Task

FALLBACK_CALLS = 20
"""This many calls per example are reserved for the outliers, but never more than a quarter of the budget."""


def outliers(loss: Tensor, deviations: float) -> Tensor:
    """Mask the losses that are infinite, or more than this many scaled median absolute deviations above the median."""
    median = loss.median()
    deviation = 1.4826 * (loss - median).abs().median()
    return ~loss.isfinite() | (loss > median + deviations * deviation)


@dataclass(frozen=True, kw_only=True)
class JPOFallback(JPO):
    """JPO, then BFGS from the start on the examples whose loss is an outlier.

    It has all options of `jpo`, and one more.

    Parameters
    ----------
    deviations : float, default 3
        An outlier lies more than this many robust standard deviations above the median loss.
    """

    name = "jpo-fallback"

    deviations: NonNegativeFloat = 3.0

    def solve(self, task: Task) -> Tensor:
        with task.limit(task.calls_left - min(FALLBACK_CALLS * task.n, task.calls_left / 4)) as training:
            super().solve(task)
        with task.phase("fallback"):
            BFGS().descend(task, index=outliers(task.best_loss, self.deviations).nonzero().flatten().tolist())
        if training.cut_short:
            raise OutOfCalls  # the result is still the best points, and the run is marked as exhausted
        return task.best_x
