"""A progress line on standard error. A fit that ends within `QUIET_SECONDS` prints nothing."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

QUIET_SECONDS = 2.0


@contextmanager
def showing_progress(name: str, describe: Callable[[], str]) -> Iterator[None]:
    """Show the line during the block. `describe` is called from another thread."""
    stream, began, done = sys.stderr, time.monotonic(), threading.Event()
    in_place = stream.isatty() or "ipykernel" in sys.modules

    def show() -> None:
        line = f"{name}: {time.monotonic() - began:.0f} s, {describe()}"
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
