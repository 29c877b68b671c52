"""Holding the connection to Ray in a background thread.

Ray's calls have no time limit. While the head is down they block in C++, where Python cannot handle a signal. So
connecting, listing the nodes and disconnecting all happen in one thread, which the caller is free to abandon.
"""

import signal
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any

from harness.errors import RunError

HEAD_TIMEOUT = 45.0
"""The head counts as dead after this many seconds without an answer. After 60, Ray's own nodes give up."""

_POLL_SECONDS = 0.5
_CLOSE_SECONDS = 4.0
_PAUSE_SECONDS = 5.0
"""A longer gap between two checks means that this process was suspended, which says nothing about the head."""


class Connection:
    """Enters `session` in a thread, and keeps `nodes` up to date with `list_nodes` until it is closed.

    The thread also has to outlive a local Ray: Linux kills Ray's processes when the thread that started them ends.
    """

    def __init__(self, session: AbstractContextManager[Any], list_nodes: Callable[[], list[dict[str, Any]]]) -> None:
        self.nodes: list[dict[str, Any]] = []
        self._session, self._list_nodes = session, list_nodes
        self._connected, self._answered, self._closing = threading.Event(), threading.Event(), threading.Event()
        self._error: Exception | None = None
        self._answered_at = self._checked_at = time.monotonic()
        self._thread = threading.Thread(target=self._run, name="ray-connection", daemon=True)

    def open(self) -> None:
        """Wait until the nodes are known. Raises whatever entering the session raises."""
        handler, is_ready = signal.getsignal(signal.SIGTERM), False
        self._thread.start()
        while not is_ready:
            is_ready = self._answered.wait(0.01)
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGTERM, handler)  # Ray's C++ core installs its own while it connects
            if self._error:
                raise self._error
            if self._connected.is_set():
                self.check()

    def check(self) -> None:
        """Raise RunError if the connection is closed, or if the head has stopped answering."""
        if self._closing.is_set():
            raise RunError("the connection to Ray is closed")
        now = time.monotonic()
        if now - self._checked_at > _PAUSE_SECONDS:
            self._answered_at = now
        self._checked_at = now
        if now - self._answered_at > HEAD_TIMEOUT:
            raise head_lost(f"it has not answered for {HEAD_TIMEOUT:g} s")

    def close(self) -> bool:
        """Leave the session. Returns False if Ray is blocked, in which case the thread is abandoned."""
        self._closing.set()
        self._thread.join(_CLOSE_SECONDS)
        return not self._thread.is_alive()

    def _run(self) -> None:
        try:
            with self._session:
                self._answered_at = time.monotonic()
                self._connected.set()
                while not self._closing.is_set():
                    with suppress(Exception):  # an error counts as no answer
                        self.nodes = self._list_nodes()
                        self._answered_at = time.monotonic()
                        self._answered.set()
                    self._closing.wait(_POLL_SECONDS)
        except Exception as error:
            self._error = error


def host_and_port(address: str) -> tuple[str, int] | None:
    """Split HOST:PORT, or return None if the address has another form."""
    host, _, port = address.rpartition(":")
    return (host.strip("[]"), int(port)) if host and port.isdecimal() and int(port) < 2**16 else None


def head_lost(evidence: str) -> RunError:
    return RunError(
        f"the head of the Ray cluster is lost: {evidence}.",
        " Finished cells are saved; once the cluster is up again, the same command goes on from them.",
    )
