"""A stopwatch that can be paused, times named phases and synchronises with the GPU."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch


class Clock:
    def __init__(self, device: torch.device) -> None:
        self.phases: dict[str, float] = {}
        self._open_phases: list[str] = []
        self._device, self._booked_until = device, 0.0
        self._origin = self._now()

    def _now(self) -> float:
        if self._device.type == "cuda":
            torch.cuda.synchronize(self._device)
        return time.perf_counter()

    def read(self) -> float:
        """Return the seconds since the clock was made, without the pauses."""
        return self._now() - self._origin

    @contextmanager
    def paused(self) -> Iterator[None]:
        reading = self.read()
        try:
            yield
        finally:
            self._origin = self._now() - reading

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time a block. Only the phase that was entered last accrues time, so that no second counts twice."""
        self._book_elapsed()
        self._open_phases.append(name)
        try:
            yield
        finally:
            self._book_elapsed()
            # Bundled optimisers interleave, so this phase need not be the last in the list.
            del self._open_phases[-1 - self._open_phases[::-1].index(name)]

    def _book_elapsed(self) -> None:
        before, self._booked_until = self._booked_until, self.read()
        if self._open_phases:
            name = self._open_phases[-1]
            self.phases[name] = self.phases.get(name, 0.0) + self._booked_until - before
