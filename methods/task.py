"""The Task, which is a method's only view of the examples and the simulator."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from methods.machinery.meter import Limit, Meter
from methods.machinery.objective import Evaluation, Extra, Objective, OtherLoss
from problems.base import Context, Examples, Pairs, Problem
from problems.support.seeds import derive_seed

Points = Tensor | np.ndarray
Index = Tensor | np.ndarray | Sequence[int] | slice | int | np.integer | None


class TrainedNetwork(Protocol):
    def weight_change(self) -> dict[str, float]: ...


class _KnownGradient(torch.autograd.Function):
    """Attaches losses to a method's own graph. Their gradient is known already, so no simulation is kept."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, loss: Tensor, gradient: Tensor) -> Tensor:
        ctx.save_for_backward(gradient.to(x))
        return loss.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        (gradient,) = ctx.saved_tensors
        return upstream.to(gradient)[:, None] * gradient, None, None


class Task:
    """A set of n inverse problems with d unknowns each, as a method sees it.

    A task gives access to neither the truth nor the examples' hidden inputs. It counts calls and keeps each example's
    best point. A call is one example simulated once, with or without its gradient.

    A simulation that would exceed the budget ends the method. It does so by raising an exception that derives from
    `BaseException`, so that `except Exception` does not catch it. The harness and `limit` do catch it.

    Parameters
    ----------
    problem : Problem
        The simulator and its loss.
    examples : Examples
        The examples to solve. The device of their target is the one that simulates.
    seed : int, default 0
        It determines the state of `rng`, together with the problem's name and n.
    budget : int, optional
        The calls per example. The task allows `n * budget` calls, which may be spread unevenly. None is no limit.
    start : Tensor, shape (d,) or (n, d), optional
        The first guess. The default is each parameter's `first_guess`.

    Attributes
    ----------
    n, d : int
        The number of examples, and the number of parameters of each.
    start : Tensor, shape (n, d)
        The first guess, in the simulator's precision and on its device.
    low, high : Tensor, shape (d,)
        The ranges of the prior, in the same precision and on the same device.
    context : dict of str to Tensor, each of shape (n, ...)
        The known inputs of the simulator.
    target : Tensor, shape (n, ...)
        The observations to be matched.
    least_squares : bool
        Whether the loss is the default one, half the squared distance between output and target.
    rng : torch.Generator
        A seeded generator on the CPU, from which a method should take all its randomness.
    network : object or None
        A method that trains a network may put it here, to have it recorded. Its `weight_change()` must return a number
        for each layer's name. If it has `predict(context, target)`, returning (k, d), it is scored on new examples.

    Examples
    --------
    >>> import problems
    >>> from methods import Task
    >>> problem = problems.get("robotic-arm")
    >>> task = Task(problem, problem.sample(3, seed=0), budget=10)
    >>> loss, gradient = task.loss_and_gradient(task.start)
    >>> tuple(loss.shape), tuple(gradient.shape)
    ((3,), (3, 4))
    >>> task.calls, task.calls_left
    (3, 27)
    """

    def __init__(
        self,
        problem: Problem,
        examples: Examples,
        *,
        seed: int = 0,
        budget: int | None = None,
        start: Tensor | None = None,
    ) -> None:
        def per_parameter(values: list[float]) -> Tensor:
            return torch.tensor(values, dtype=problem.dtype, device=examples.target.device)

        self.n, self.d = len(examples), len(problem.parameters)
        self.low = per_parameter([parameter.low for parameter in problem.parameters])
        self.high = per_parameter([parameter.high for parameter in problem.parameters])
        if start is None:
            start = per_parameter([parameter.first_guess for parameter in problem.parameters])
        self.start = start.to(self.low).expand(self.n, self.d).clone()
        # Copies, so that a method which writes to them cannot change what it is scored on.
        self.context: Context = {key: value.clone() for key, value in examples.context.items()}
        self.target = examples.target.clone()
        self.rng = torch.Generator().manual_seed(derive_seed("method", problem.name, self.n, seed))
        self.least_squares = type(problem).loss is Problem.loss
        self.network: TrainedNetwork | None = None

        objective = Objective(problem, examples.context, examples.target)
        self._meter = Meter(objective, self.start, math.inf if budget is None else budget * self.n)

    @property
    def calls(self) -> int:
        """The number of calls so far, summed over the examples."""
        return self._meter.calls

    @property
    def calls_left(self) -> float:
        """The number of calls that the budget and any enclosing `limit` still allow. It is infinite without them."""
        return self._meter.calls_left

    @property
    def best_x(self) -> Tensor:
        """A copy of each example's best point so far, (n, d). It is the start until a loss has been finite."""
        return torch.tensor(self._meter.history.best_x).to(self.low)

    @property
    def best_loss(self) -> Tensor:
        """A copy of each example's lowest loss so far, (n,). It is infinite until a loss has been finite."""
        return torch.tensor(self._meter.history.best_loss).to(self.low)

    def loss(self, x: Points, index: Index = None) -> Tensor:
        """Simulate points and return their losses. Each row costs one call.

        Parameters
        ----------
        x : Tensor or ndarray, shape (k, d)
            The points, in physical units.
        index : sequence of int, Tensor, ndarray, slice or int, optional
            Row j of `x` belongs to example `index[j]`. An example may appear several times. A boolean mask of shape
            (n,) is accepted too. By default, `x` has one row for each example.

        Returns
        -------
        Tensor, shape (k,)
            The losses, which are infinite where the simulation diverges. They are differentiable once if `x` requires
            a gradient.

        Raises
        ------
        ValueError
            If `x` does not have one row of length d for each selected example.
        IndexError
            If `index` names an example that does not exist.

        Examples
        --------
        >>> import problems
        >>> from methods import Task
        >>> problem = problems.get("robotic-arm")
        >>> task = Task(problem, problem.sample(3, seed=0))
        >>> tuple(task.loss(task.start[:2], index=[2, 2]).shape)
        (2,)
        """
        if isinstance(x, Tensor) and x.requires_grad and torch.is_grad_enabled():
            return _KnownGradient.apply(x, *self._evaluate(x, index, "gradient"))
        return self._evaluate(x, index, None).loss

    def loss_and_gradient(self, x: Points, index: Index = None) -> tuple[Tensor, Tensor]:
        """Simulate points and return their losses and gradients. Each row costs one call.

        Parameters
        ----------
        x : Tensor or ndarray, shape (k, d)
            The points, in physical units.
        index : sequence of int, Tensor, ndarray, slice or int, optional
            The example of each row, as for `loss`.

        Returns
        -------
        loss : Tensor, shape (k,)
            The losses, which are infinite where the simulation diverges.
        gradient : Tensor, shape (k, d)
            The gradients with respect to `x`. A row is zero if it or its loss is not finite.

        Raises
        ------
        ValueError
            If `x` has the wrong shape, or the simulator is not differentiable.
        """
        return self._evaluate(x, index, "gradient")

    def other_loss_and_gradient(self, other: OtherLoss, x: Points, index: Index = None) -> tuple[Tensor, Tensor]:
        """Simulate points and return the values and gradients of a loss of your own. Each row costs one call.

        `best_x` and `best_loss` still follow the problem's loss.

        Parameters
        ----------
        other : callable
            `other(output, target)` returns a differentiable loss for each row. It may get the rows in several chunks.
        x : Tensor or ndarray, shape (k, d)
            The points, in physical units.
        index : sequence of int, Tensor, ndarray, slice or int, optional
            The example of each row, as for `loss`.

        Returns
        -------
        loss : Tensor, shape (k,)
            The values of `other`, which are infinite where the simulation diverges.
        gradient : Tensor, shape (k, d)
            The gradients of `other` with respect to `x`. A row is zero if it or its loss is not finite.

        Raises
        ------
        ValueError
            If `x` has the wrong shape, or the loss is not differentiable.
        """
        loss, both = self._evaluate(x, index, other)
        if not len(loss):
            return loss, both
        return torch.where(loss.isfinite() & both[:, -1].isfinite(), both[:, -1], torch.inf), both[:, :-1]

    def loss_and_output(self, x: Points, index: Index = None) -> tuple[Tensor, Tensor]:
        """Simulate points and return their losses and outputs, neither differentiable. Each row costs one call.

        Parameters
        ----------
        x : Tensor or ndarray, shape (k, d)
            The points, in physical units.
        index : sequence of int, Tensor, ndarray, slice or int, optional
            The example of each row, as for `loss`.

        Returns
        -------
        loss : Tensor, shape (k,)
            The losses, which are infinite where the simulation diverges.
        output : Tensor, shape (k, ...)
            The simulator's output.

        Raises
        ------
        ValueError
            If `x` has the wrong shape.
        """
        return self._evaluate(x, index, "output")

    def output_loss(self, output: Tensor, target: Tensor) -> Tensor:
        """Apply the problem's loss to outputs that you already have. This costs no call.

        Parameters
        ----------
        output, target : Tensor, shape (k, ...)
            Outputs of the simulator or of a surrogate, and the observations to compare them with.

        Returns
        -------
        Tensor, shape (k,)
        """
        return self._meter.objective.problem.loss(output, target)

    def training_pairs(self, count: int) -> Pairs:
        """Draw new training data from the prior. Each pair costs one call, but making them is not timed.

        Parameters
        ----------
        count : int
            The number of pairs.

        Returns
        -------
        Pairs
            The pairs, on the device that simulates.

        Raises
        ------
        ValueError
            If `count` is below 1.
        """
        self._meter.charge(count)
        with self._meter.clock.paused():
            return self._meter.objective.problem.training_pairs(count, self.draw_seed()).to(self.low.device)

    def draw_seed(self) -> int:
        """Draw a seed from `rng`, for a library that has a generator of its own.

        Returns
        -------
        int
            A number from 1 to 2**31 - 1.
        """
        return int(torch.randint(1, 2**31, (), generator=self.rng))

    def phase(self, name: str) -> AbstractContextManager[None]:
        """Return a context manager that times its block.

        Parameters
        ----------
        name : str
            The block's column in the wall-clock table. Time in nested phases counts for the innermost one only.

        Returns
        -------
        context manager
        """
        return self._meter.clock.phase(name)

    def limit(self, calls: float) -> AbstractContextManager[Limit]:
        """Return a context manager that leaves its block, without an error, when its calls are used up.

        If the budget runs out first, the whole method ends. A loop around the block would otherwise never stop.

        Parameters
        ----------
        calls : float
            The number of calls that the block may make, summed over the examples.

        Returns
        -------
        context manager
            It gives an object whose attribute `cut_short` tells whether the block ran out of calls.

        Examples
        --------
        >>> import problems
        >>> from methods import Task
        >>> problem = problems.get("robotic-arm")
        >>> task = Task(problem, problem.sample(3, seed=0))
        >>> with task.limit(10) as block:
        ...     while True:
        ...         loss = task.loss(task.start)
        >>> block.cut_short, task.calls
        (True, 10)
        """
        return self._meter.limit(calls)

    def record(self, estimate: Callable[[], Tensor]) -> None:
        """Add a training step that simulates nothing to the learning curves.

        Parameters
        ----------
        estimate : callable
            It returns the current points, (n, d). It is called only at the steps that the curves keep. Scoring the
            points is neither timed nor counted, and does not change `best_x`.
        """
        if self._meter.advance():
            with self._meter.clock.paused(), torch.no_grad():
                self._meter.score(estimate().to(self.low))

    def _evaluate(self, points: Points, index: Index, extra: Extra) -> Evaluation:
        x = points if isinstance(points, Tensor) else torch.from_numpy(np.array(points, dtype=np.float64))
        x = x.detach().to(self.low)
        rows = np.arange(self.n)
        if index is not None:
            selection = index.cpu().numpy() if isinstance(index, Tensor) else index
            if not isinstance(selection, slice | np.ndarray | int | np.integer):
                selection = list(selection)
            rows = np.atleast_1d(rows[selection])
        if x.shape != (len(rows), self.d) or rows.ndim != 1:
            wanted = "each example" if index is None else "each entry of the index"
            raise ValueError(f"x must have shape ({len(rows)}, {self.d}), a row for {wanted}, not {tuple(x.shape)}")
        if len(rows) == 0:
            return Evaluation(x.new_empty(0), self.target[:0] if extra == "output" else x)
        return self._meter.evaluate(x, None if index is None else rows, extra)


def meter_of(task: Task) -> Meter:
    """Return the object that counts and times the task's calls. It is for the harness, not for methods."""
    return task._meter


def calls_per_example(task: Task, *, share: float, otherwise: int) -> int:
    """Return this share of each example's remaining budget, at least 1. Without a budget, return `otherwise`."""
    return otherwise if math.isinf(task.calls_left) else max(1, int(share * task.calls_left / task.n))
