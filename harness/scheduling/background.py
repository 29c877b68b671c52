"""Running the dispatcher in a thread, so that the main thread can save results and handle signals if Ray blocks."""

import threading
import time
from collections.abc import Callable
from queue import SimpleQueue

from harness.cell.messages import Finished
from harness.scheduling.backlog import JobQueue
from harness.scheduling.cluster import Cluster
from harness.scheduling.dispatcher import Dispatcher

_BATCH_SECONDS = 0.05
"""A write costs more than a short cell, so the cells that end within this time are returned together."""
_STOP_SECONDS = 2.0
_MAX_UNSAVED = 256
"""No more cells are submitted while this many results wait to be saved."""


class BackgroundDispatcher:
    """Starts at once. `note` is called in the thread that calls `take`."""

    def __init__(
        self, cluster: Cluster, backlog: JobQueue, patience: float | None, jobs: int | None, note: Callable[[str], None]
    ) -> None:
        self._cluster, self._note = cluster, note
        self._events: SimpleQueue[list[Finished] | str] = SimpleQueue()
        self._dispatcher = Dispatcher(cluster, backlog, patience, jobs, self._events.put, self._events.put)
        self._stopping = threading.Event()
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._run, name="dispatcher", daemon=True)
        self._thread.start()

    def is_running(self) -> bool:
        """Tell whether more results may come. Raises the dispatcher's error, or RunError if the head is lost."""
        if not self._thread.is_alive() and self._events.empty():
            if self._error:
                raise self._error
            return False
        self._cluster.check_head()
        return True

    def take(self) -> list[Finished]:
        """Return the cells that have ended since the last call, after a short wait."""
        time.sleep(_BATCH_SECONDS)
        ended = []
        for event in self._drain():
            if isinstance(event, str):
                self._note(event)
            else:
                ended += event
        return ended

    def stop(self) -> list[Finished]:
        """Cancel the running cells, and return all that has arrived. This is quick even if Ray is blocked."""
        self._stopping.set()
        self._thread.join(_STOP_SECONDS)
        return [finished for event in self._drain() if not isinstance(event, str) for finished in event]

    def _drain(self) -> list[list[Finished] | str]:
        return [self._events.get() for _ in range(self._events.qsize())]

    def _run(self) -> None:
        try:
            while not (self._dispatcher.is_done or self._stopping.is_set()):
                if self._events.qsize() < _MAX_UNSAVED:
                    self._dispatcher.step()
                else:
                    time.sleep(_BATCH_SECONDS)
            self._dispatcher.collect()
            self._dispatcher.cancel_all()
        except Exception as error:
            self._error = error
