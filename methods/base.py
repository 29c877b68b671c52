"""The Method interface."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

from torch import Tensor

from methods.task import Task


@dataclass(frozen=True)
class Method(ABC):
    """The base class of all methods: an algorithm that solves a set of inverse problems.

    A subclass is a frozen dataclass. Each of its fields is an option that a sweep can set. It must define `name` and
    `solve`.

    Parameters
    ----------
    refine : bool, default False
        Whether BFGS is run afterwards from the points that `solve` returns. It is keyword-only.

    Attributes
    ----------
    name : str
        The name that sweeps and results use.
    gpu_from : int or None, default None
        The number of examples from which the method's own work is faster on a GPU, or None if it never is.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import problems
    >>> from methods import Method, Task
    >>> @dataclass(frozen=True)
    ... class Midpoint(Method):
    ...     name = "midpoint"
    ...
    ...     def solve(self, task):
    ...         return ((task.low + task.high) / 2).expand(task.n, -1)
    >>> problem = problems.get("billiards")
    >>> Midpoint().solve(Task(problem, problem.sample(2, seed=0))).tolist()
    [[1.5, 0.0], [1.5, 0.0]]
    """

    name: ClassVar[str]
    gpu_from: ClassVar[int | None] = None

    refine: bool = field(default=False, kw_only=True)

    @abstractmethod
    def solve(self, task: Task) -> Tensor:
        """Find parameters for every example.

        If the budget runs out first, the method is stopped, and its result is `task.best_x`.

        Parameters
        ----------
        task : Task
            The examples, and the only permitted access to their simulator.

        Returns
        -------
        Tensor, shape (n, d)
            One finite point for each example. A NumPy array is accepted too.
        """

    def warm_up(self, task: Task) -> None:  # noqa: B027
        """Trigger lazy imports and compilation before the timing starts. The default does nothing.

        Parameters
        ----------
        task : Task
            A small task with a budget of its own. Its examples are not those that the method is tested on.
        """
