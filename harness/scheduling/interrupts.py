"""Ctrl-C and SIGTERM stop a run, but never between a result's arrival and its saving."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__()
        self.number = number


class Interrupts:
    """Turns SIGINT and SIGTERM into the exception Interrupted, which `held` can defer."""

    def __init__(self) -> None:
        self.received: int | None = None
        self._holding = False

    @contextmanager
    def handled(self) -> Iterator[None]:
        is_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
        before = {number: signal.signal(number, self._handle) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Defer the first signal to the end of the block. A second one is raised at once."""
        before, self._holding = self._holding, True
        try:
            yield
        finally:
            self._holding = before
        if self.received and not before:
            raise Interrupted(self.received)

    def _handle(self, number: int, frame: object) -> None:
        is_first, self.received = self.received is None, number
        if not (self._holding and is_first):
            raise Interrupted(number)
