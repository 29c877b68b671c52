"""A progress line on standard error. A fit that ends within `QUIET_SECONDS` prints nothing."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from methods.task import Task, meter_of

QUIET_SECONDS = 2.0


@contextmanager
def showing_progress(name: str, task: Task, loss_scale: np.ndarray) -> Iterator[None]:
    stream, began, done = sys.stderr, time.monotonic(), threading.Event()
    in_place = stream.isatty() or "ipykernel" in sys.modules

    def show() -> None:
        loss = np.median(meter_of(task).history.best_loss * loss_scale)
        best = f", median loss {loss:.3g}" if np.isfinite(loss) else ""
        line = f"{name}: {time.monotonic() - began:.0f} s, {task.calls / task.n:.0f} calls per example{best}"
        print(f"\r{line:<72}" if in_place else line, end="" if in_place else "\n", file=stream, flush=True)

    def watch() -> None:
        if done.wait(QUIET_SECONDS):
            return
        show()
        while not done.wait(0.5 if in_place else 15):
            show()
        show()
        if in_place:
            print(file=stream)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
