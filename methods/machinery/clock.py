"""A stopwatch that can be paused, names its phases and waits for the GPU."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch


class Clock:
    def __init__(self, device: torch.device) -> None:
        self.phases: dict[str, float] = {}
        self._device = device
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
        began = self.read()
        try:
            yield
        finally:
            self.phases[name] = self.phases.get(name, 0.0) + self.read() - began
