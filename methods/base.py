"""The Method interface."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

from torch import Tensor

from methods.task import Task


@dataclass(frozen=True)
class Method(ABC):
    """A way to solve a set of inverse problems. Each dataclass field is an option, settable in a sweep."""

    name: ClassVar[str]
    gpu_from: ClassVar[int | None] = None
    """The N from which the method's own work gains from a GPU, whatever the simulator, if it ever does."""

    refine: bool = field(default=False, kw_only=True)
    """Whether BFGS is run afterwards from the points that `solve` returns."""

    @abstractmethod
    def solve(self, task: Task) -> Tensor:
        """One point for each example, (task.n, d)."""

    def warm_up(self, task: Task) -> None:  # noqa: B027
        """Pay for lazy imports and compilation before the clock starts. The task is a small one of its own."""
