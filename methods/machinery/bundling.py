"""Batching for optimisers that were written for one example at a time.

Each example's optimiser runs in a greenlet. Asking for a loss suspends it; once all unfinished ones
wait, their points are simulated as one batch. No thread is involved, so the order is deterministic.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from greenlet import getcurrent, greenlet
from numpy.typing import ArrayLike
from torch import Tensor

from methods.machinery.meter import to_numpy
from methods.machinery.objective import Extra
from methods.task import Task
from problems.support.seeds import derive_seed


class _Request(NamedTuple):
    points: np.ndarray
    example: int
    extra: Extra


@dataclass(frozen=True)
class Example:
    """One example of a task, as `bundle` passes it to an optimiser. All its arrays are float64 NumPy arrays.

    Its functions take one point, or k points to be simulated together. Each point costs one call.

    Attributes
    ----------
    index : int
        The example's number in the task.
    start : ndarray, shape (d,)
        The point from which to start.
    low, high : ndarray, shape (d,)
        The ranges of the prior.
    seed : int
        A positive seed for the optimiser's own random generator.
    """

    index: int
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    seed: int
    _scheduler: greenlet = field(repr=False)

    def loss(self, x: ArrayLike) -> Any:
        """Simulate points and return their losses.

        Parameters
        ----------
        x : array_like, shape (d,) or (k, d)
            The points, in physical units.

        Returns
        -------
        float or ndarray of shape (k,)
            The losses, which are infinite where the simulation diverges.

        Raises
        ------
        ValueError
            If `x` has another shape.
        """
        return self._evaluate(x, None)[0]

    def loss_and_gradient(self, x: ArrayLike) -> tuple[Any, np.ndarray]:
        """Simulate points and return their losses and gradients.

        Parameters
        ----------
        x : array_like, shape (d,) or (k, d)
            The points, in physical units.

        Returns
        -------
        loss : float or ndarray of shape (k,)
            The losses, which are infinite where the simulation diverges.
        gradient : ndarray, shape (d,) or (k, d)
            The gradients. A row is zero if it or its loss is not finite.

        Raises
        ------
        ValueError
            If `x` has another shape.
        """
        return self._evaluate(x, "gradient")

    def residuals(self, x: ArrayLike) -> np.ndarray:
        """Simulate points and return residuals, half of whose squared norm is the loss.

        Parameters
        ----------
        x : array_like, shape (d,) or (k, d)
            The points, in physical units.

        Returns
        -------
        ndarray, shape (m,) or (k, m)
            The flattened output minus the target. If the problem has a loss of its own, there is a single residual:
            the square root of twice that loss.

        Raises
        ------
        ValueError
            If `x` has another shape.
        """
        return self._evaluate(x, "output")[1]

    def _evaluate(self, x: ArrayLike, extra: Extra) -> tuple[Any, np.ndarray]:
        points = np.array(x, dtype=np.float64, ndmin=1)
        if points.ndim > 2 or points.shape[-1] != len(self.start):
            d = len(self.start)
            raise ValueError(f"x must have shape ({d},) or (k, {d}), not {points.shape}")
        loss, extras = self._scheduler.switch(_Request(points.reshape(-1, len(self.start)), self.index, extra))
        return (float(loss[0]), extras[0]) if points.ndim == 1 else (loss, extras)


def bundle(
    task: Task,
    optimize: Callable[[Example], ArrayLike],
    *,
    start: Tensor | None = None,
    index: Sequence[int] | None = None,
) -> Tensor:
    """Run a single-example optimiser on many examples, with their simulations batched.

    The optimisers run as coroutines in one thread, in a fixed order. Whenever all unfinished ones are waiting for a
    loss, their points are simulated together.

    Parameters
    ----------
    task : Task
        The examples and their simulator.
    optimize : callable
        `optimize(example)` gets an `Example` and returns a point of shape (d,). It must share no state between
        examples, such as a global random generator, and must not call the example from another thread.
    start : Tensor, shape (k, d), optional
        The start for each selected example. The default is its row of `task.start`.
    index : sequence of int, optional
        The k examples to solve. The default is all of them.

    Returns
    -------
    Tensor, shape (k, d)
        The points that `optimize` returned, in the simulator's precision and on its device.

    Raises
    ------
    ValueError
        If `start`, or a point that `optimize` returns, has the wrong shape.

    Examples
    --------
    >>> import scipy.optimize
    >>> import problems
    >>> from methods import Task, bundle
    >>> problem = problems.get("robotic-arm")
    >>> task = Task(problem, problem.sample(3, seed=0))
    >>> x = bundle(task, lambda e: scipy.optimize.minimize(e.loss_and_gradient, e.start, jac=True).x)
    >>> bool((task.loss(x) < 1e-6).all())
    True
    """
    examples = list(range(task.n)) if index is None else [int(example) for example in index]
    starts = to_numpy(task.start[examples] if start is None else start).copy()
    if starts.shape != (len(examples), task.d):
        raise ValueError(f"start must have shape ({len(examples)}, {task.d}), not {starts.shape}")
    low, high, seed = to_numpy(task.low), to_numpy(task.high), task.draw_seed()
    runners = [greenlet(optimize) for _ in examples]
    replies: dict[int, Any] = {
        row: Example(example, starts[row], low.copy(), high.copy(), _seed(seed, row), getcurrent())
        for row, example in enumerate(examples)
    }
    results = np.empty_like(starts)
    # SciPy edits the global warning filters around its line search, and interleaved edits would leak.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=RuntimeWarning, module=r"scipy\.optimize")
        try:
            while replies:
                requests = {}
                for row in sorted(replies):
                    message = runners[row].switch(replies[row])
                    if runners[row].dead:
                        results[row] = _checked_point(message, task.d)
                    else:
                        requests[row] = message
                replies = _serve(task, requests)
        finally:
            for runner in filter(None, runners):  # a greenlet is true while it is suspended
                runner.throw()
    return torch.from_numpy(results).to(task.low)


def _seed(seed: int, row: int) -> int:
    return derive_seed(seed, row) % (2**31 - 1) + 1  # some libraries take 0 for "unseeded"


def _checked_point(returned: Any, d: int) -> np.ndarray:
    try:
        return np.asarray([] if returned is None else returned, dtype=np.float64).reshape(d)
    except (TypeError, ValueError):
        raise ValueError(f"a bundled optimiser must return a point of shape ({d},), not {returned!r}") from None


def _serve(task: Task, requests: dict[int, _Request]) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Answer the waiting optimisers, with one batch for each kind of request."""
    replies = {}
    for extra in dict.fromkeys(request.extra for request in requests.values()):
        group = {row: request for row, request in requests.items() if request.extra == extra}
        sizes = [len(request.points) for request in group.values()]
        points = np.concatenate([request.points for request in group.values()])
        index = np.repeat([request.example for request in group.values()], sizes)
        loss, extras = map(to_numpy, _simulate(task, points, index, extra))
        for row, size, end in zip(group, sizes, np.cumsum(sizes).tolist(), strict=True):
            replies[row] = loss[end - size : end], extras[end - size : end]
    return replies


def _simulate(task: Task, points: np.ndarray, index: np.ndarray, extra: Extra) -> tuple[Tensor, Tensor]:
    if extra == "gradient":
        return task.loss_and_gradient(points, index)
    if extra == "output" and task.least_squares:
        loss, output = task.loss_and_output(points, index)
        return loss, (output - task.target[index]).unsqueeze(-1).flatten(1)
    loss = task.loss(points, index)
    return loss, (2 * loss).sqrt()[:, None]
