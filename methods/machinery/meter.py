"""The one place where a run's simulations are counted, timed and remembered."""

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

_MOST_PENDING, _MOST_PENDING_NUMBERS = 256, 2**22


class OutOfCalls(BaseException):
    """Ends a method at its limit. It is no Exception, so that a method's own handlers let it through."""


@dataclass
class Limit:
    cut_short: bool = False
    """Whether the block ran out of calls."""


def to_numpy(values: Tensor) -> np.ndarray:
    return values.detach().to("cpu", torch.float64).numpy()


class Meter:
    """A method reaches it through its Task. The measurement reads it directly."""

    def __init__(self, objective: Objective, start: Tensor, allowed: float = math.inf) -> None:
        self.objective, self._history, self.clock = objective, History(to_numpy(start)), Clock(start.device)
        self.calls = self.gradient_calls = 0
        self._allowed = allowed
        self._pending: list[tuple[Tensor, np.ndarray, int]] = []
        """Evaluations that are still on the GPU: the points with their losses, the examples, the calls before."""
        self._pending_numbers = 0
        self._lock = threading.Lock()  # a progress line reads the history from its own thread

    @property
    def history(self) -> History:
        self._fetch()
        return self._history

    @property
    def calls_left(self) -> float:
        return self._allowed - self.calls

    def charge(self, calls: int, with_gradient: bool = False) -> None:
        if calls > self.calls_left:
            raise OutOfCalls
        self.calls += calls
        self.gradient_calls += calls * with_gradient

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
        """Simulate for a method. Where the calls run out, the rows that they pay for still count."""
        rows = np.arange(len(x)) if index is None else index
        if len(x) > self.calls_left:
            if affordable := int(self.calls_left):
                self.evaluate(x[:affordable], rows[:affordable], extra)
            raise OutOfCalls
        result = self.objective.evaluate(x, None if index is None else torch.tensor(rows, device=x.device), extra)
        self._note(x, result.loss, rows)
        self.charge(len(x), has_gradient(extra))
        if self.advance():
            self.history.checkpoint(self.calls, self.clock.read())
        return result

    def advance(self) -> bool:
        """Count a step, and tell whether a checkpoint is due."""
        return self._history.advance()

    def _note(self, x: Tensor, loss: Tensor, rows: np.ndarray) -> None:
        """A copy to the host waits for the GPU, so it is put off until the history is read."""
        if x.is_cpu:
            self._history.note_evaluations(to_numpy(x), to_numpy(loss), rows, self.calls)
            return
        with self._lock:
            self._pending.append((torch.cat([x, loss[:, None]], 1), rows, self.calls))
            self._pending_numbers += x.numel()
        if len(self._pending) >= _MOST_PENDING or self._pending_numbers >= _MOST_PENDING_NUMBERS:
            self._fetch()

    def _fetch(self) -> None:
        with self._lock:
            if not self._pending:
                return
            fetched = to_numpy(torch.cat([values for values, _, _ in self._pending]))
            for _, rows, calls in self._pending:
                values, fetched = fetched[: len(rows)], fetched[len(rows) :]
                self._history.note_evaluations(values[:, :-1], values[:, -1], rows, calls)
            self._pending, self._pending_numbers = [], 0

    def score(self, x: Tensor) -> Tensor:
        """The losses of one estimate per example, put into the curves, off the clock and the count."""
        with self.clock.paused():
            loss = self.objective.evaluate(x).loss
            self.history.note_estimates(to_numpy(x), to_numpy(loss), np.arange(len(x)))
            self.history.checkpoint(self.calls, self.clock.read())
        return loss
