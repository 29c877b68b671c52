"""The single place where a run's simulations are counted, checked against the budget and recorded."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from methods.machinery.clock import Clock
from methods.machinery.history import History
from methods.machinery.objective import Evaluation, Extra, Objective, has_gradient

_MAX_PENDING, _MAX_PENDING_NUMBERS = 256, 2**22


class OutOfCalls(BaseException):
    """Ends a method whose calls are used up. It is not an Exception, so a method's own handlers let it through."""


@dataclass
class Limit:
    cut_short: bool = False
    """Whether the block ran out of calls."""


def to_numpy(values: Tensor) -> np.ndarray:
    return values.detach().to("cpu", torch.float64).numpy()


class Meter:
    """Evaluates the objective for a Task, and keeps the call counts, the clock and the history of the run."""

    def __init__(self, objective: Objective, start: Tensor, allowed: float = math.inf) -> None:
        self.objective, self._history, self.clock = objective, History(to_numpy(start)), Clock(start.device)
        self.calls = self.gradient_calls = 0
        self.nonfinite_gradients: Tensor | int = 0
        """This count stays on the simulator's device, since reading it from a GPU would synchronise."""
        self.calls_per_gradient = 1
        """A point whose gradient comes from finite differences may be made to cost more than one call."""
        self._allowed = allowed
        self._pending: list[tuple[Tensor, np.ndarray, int]] = []
        """These evaluations are still on the GPU. Each is (points with their losses, examples, earlier calls)."""
        self._pending_numbers = 0
        self._lock = threading.Lock()  # a progress line reads the history from its own thread

    @property
    def history(self) -> History:
        self._flush()
        return self._history

    @property
    def calls_left(self) -> float:
        return self._allowed - self.calls

    def charge(self, calls: int, with_gradient: bool = False) -> None:
        if calls > self.calls_left:
            raise OutOfCalls
        self.calls += calls
        if with_gradient:
            self.gradient_calls += calls

    @contextmanager
    def limit(self, calls: float) -> Iterator[Limit]:
        outer, affordable, limit = self._allowed, calls <= self.calls_left, Limit()
        self._allowed = min(outer, self.calls + max(calls, 0))
        try:
            yield limit
        except OutOfCalls:
            limit.cut_short = True
            if not affordable:
                raise
        finally:
            self._allowed = outer

    def evaluate(self, x: Tensor, index: np.ndarray | None, extra: Extra) -> Evaluation:
        """Simulate and count a batch. If the calls run out, record the rows that they cover and raise OutOfCalls."""
        rows = np.arange(len(x)) if index is None else index
        cost = self.calls_per_gradient if has_gradient(extra) else 1
        if cost * len(rows) > self.calls_left:
            if affordable := int(self.calls_left // cost):
                self.evaluate(x[:affordable], rows[:affordable], extra)
            self.charge(int(self.calls_left))  # calls that buy no gradient would keep a method's loop going
            raise OutOfCalls
        selection = None if index is None else torch.from_numpy(rows.copy()).to(x.device)
        result, nonfinite_gradients = self.objective.evaluate_and_count(x, selection, extra)
        self.nonfinite_gradients += nonfinite_gradients
        self._record(self.objective.project(x), result.loss, rows)
        self.charge(cost * len(rows), has_gradient(extra))
        if self.advance():
            self.history.checkpoint(self.calls, self.clock.read())
        return result

    def advance(self) -> bool:
        """Count a step, and return whether a checkpoint is due."""
        return self._history.advance()

    def _record(self, x: Tensor, loss: Tensor, rows: np.ndarray) -> None:
        """Add evaluations to the history. A copy from the GPU would synchronise, so it is deferred until needed."""
        if x.is_cpu:
            self._history.record_evaluations(to_numpy(x), to_numpy(loss), rows, self.calls)
            return
        with self._lock:
            self._pending.append((torch.cat([x, loss[:, None]], 1), rows, self.calls))
            self._pending_numbers += x.numel()
        if len(self._pending) >= _MAX_PENDING or self._pending_numbers >= _MAX_PENDING_NUMBERS:
            self._flush()

    def _flush(self) -> None:
        with self._lock:
            if not self._pending:
                return
            fetched = to_numpy(torch.cat([values for values, _, _ in self._pending]))
            for _, rows, calls in self._pending:
                values, fetched = fetched[: len(rows)], fetched[len(rows) :]
                self._history.record_evaluations(values[:, :-1], values[:, -1], rows, calls)
            self._pending, self._pending_numbers = [], 0

    def score(self, x: Tensor) -> Tensor:
        """Return the losses of one estimate per example, and add a checkpoint. This is neither timed nor counted."""
        with self.clock.paused():
            loss = self.objective.evaluate(x).loss
            self.history.record_estimates(to_numpy(x), to_numpy(loss), np.arange(len(x)))
            self.history.checkpoint(self.calls, self.clock.read())
        return loss
