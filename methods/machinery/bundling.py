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
from problems.seeds import derive_seed


class _Request(NamedTuple):
    points: np.ndarray
    example: int
    extra: Extra


@dataclass(frozen=True)
class Example:
    """One example as its optimiser sees it, in float64 NumPy.

    Each function takes one point (d,), or several (k, d) to be simulated together.
    """

    index: int
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    seed: int
    _scheduler: greenlet = field(repr=False)

    def loss(self, x: ArrayLike) -> Any:
        return self._ask(x, None)[0]

    def loss_and_gradient(self, x: ArrayLike) -> tuple[Any, np.ndarray]:
        return self._ask(x, "gradient")

    def residuals(self, x: ArrayLike) -> np.ndarray:
        """A vector whose half squared norm is the loss: output minus target, for the default loss."""
        return self._ask(x, "output")[1]

    def _ask(self, x: ArrayLike, extra: Extra) -> tuple[Any, np.ndarray]:
        points = np.array(x, dtype=np.float64, ndmin=1)
        if points.ndim > 2 or points.shape[-1] != len(self.start):
            d = len(self.start)
            raise ValueError(f"x must have shape ({d},) or (k, {d}), not {points.shape}")
        loss, more = self._scheduler.switch(_Request(points.reshape(-1, len(self.start)), self.index, extra))
        return (float(loss[0]), more[0]) if points.ndim == 1 else (loss, more)


def bundle(
    task: Task,
    optimize: Callable[[Example], ArrayLike],
    *,
    start: Tensor | None = None,
    index: Sequence[int] | None = None,
) -> Tensor:
    """Run `optimize(example)`, which returns a point, on every example with the evaluations batched.

    `index` picks examples and `start` gives a row for each of those; the result has the same rows.
    The optimiser must keep its state to itself and call the example from the thread it was started in.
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
    found = np.empty_like(starts)
    # SciPy edits the global warning filters around its line search, and interleaved edits would leak.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=RuntimeWarning, module=r"scipy\.optimize")
        try:
            while replies:
                requests = {}
                for row in sorted(replies):
                    message = runners[row].switch(replies[row])
                    if runners[row].dead:
                        found[row] = _point(message, task.d)
                    else:
                        requests[row] = message
                replies = _serve(task, requests)
        finally:
            for runner in filter(None, runners):
                runner.throw()
    return torch.from_numpy(found).to(task.low)


def _seed(seed: int, row: int) -> int:
    return derive_seed(seed, row) % (2**31 - 1) + 1  # some libraries take 0 for "unseeded"


def _point(returned: Any, d: int) -> np.ndarray:
    try:
        return np.asarray([] if returned is None else returned, dtype=np.float64).reshape(d)
    except (TypeError, ValueError):
        raise ValueError(f"a bundled optimiser must return a point of shape ({d},), not {returned!r}") from None


def _serve(task: Task, requests: dict[int, _Request]) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    replies = {}
    for extra in dict.fromkeys(request.extra for request in requests.values()):
        group = {row: request for row, request in requests.items() if request.extra == extra}
        sizes = [len(request.points) for request in group.values()]
        points = np.concatenate([request.points for request in group.values()])
        index = np.repeat([request.example for request in group.values()], sizes)
        loss, more = map(to_numpy, _simulate(task, points, index, extra))
        for row, size, end in zip(group, sizes, np.cumsum(sizes).tolist(), strict=True):
            replies[row] = loss[end - size : end], more[end - size : end]
    return replies


def _simulate(task: Task, points: np.ndarray, index: np.ndarray, extra: Extra) -> tuple[Tensor, Tensor]:
    if extra == "gradient":
        return task.loss_and_gradient(points, index)
    if extra == "output" and task.least_squares:
        loss, output = task.loss_and_output(points, index)
        return loss, (output - task.target[index]).unsqueeze(-1).flatten(1)
    loss = task.loss(points, index)
    return loss, (2 * loss).sqrt()[:, None]
