"""A stopwatch that can be paused, names its phases and waits for the GPU."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch


class Clock:
    def __init__(self, device: torch.device) -> None:
        self.phases: dict[str, float] = {}
        self._open: list[str] = []
        self._device, self._settled = device, 0.0
        self._origin = self._now()

    def _now(self) -> float:
        if self._device.type == "cuda":
            torch.cuda.synchronize(self._device)
        return time.perf_counter()

    def read(self) -> float:
        """Seconds since the clock was made, without the pauses."""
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
        """Time counts for the phase that was entered last, so that the phases never add up to more than the whole."""
        self._settle()
        self._open.append(name)
        try:
            yield
        finally:
            self._settle()
            del self._open[len(self._open) - 1 - self._open[::-1].index(name)]

    def _settle(self) -> None:
        before, self._settled = self._settled, self.read()
        if self._open:
            self.phases[self._open[-1]] = self.phases.get(self._open[-1], 0.0) + self._settled - before
