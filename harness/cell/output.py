"""Capturing what a cell prints."""

import ctypes
import io
import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass
from typing import Any, ClassVar, TextIO

MOST_BYTES = 16 * 1024
SCRATCH = "JPOBENCH_SCRATCH"
"""This environment variable names a worker's folder for output files. Whoever sets it also deletes the folder."""

_HEAD = 4 * 1024
_GAP = b"\n[... more was printed here ...]\n"
_TAIL = MOST_BYTES - _HEAD - len(_GAP)
_LARGEST_FILE = 2**20


def as_stored(printed: bytes) -> str | None:
    """Return the beginning and the end of the output, as text of at most MOST_BYTES."""
    return _clipped(printed.decode(errors="replace").encode()).decode(errors="ignore") or None


def _clipped(printed: bytes) -> bytes:
    return printed if len(printed) <= MOST_BYTES else printed[:_HEAD] + _GAP + printed[-_TAIL:]


@dataclass(frozen=True)
class OutputSoFar:
    text: str | None
    has_ended: bool


def collect_output(file: str) -> Iterator[OutputSoFar]:
    """Read and delete the output file of a cell that has hung or died. A cell that ends deletes the file itself."""
    try:
        with open(file, "rb") as stream:
            text = as_stored(_head_and_tail(stream.fileno()))
        os.unlink(file)
    except FileNotFoundError:
        yield OutputSoFar(None, has_ended=True)
    else:
        yield OutputSoFar(text, has_ended=False)


class Redirected:
    """Sends all that a worker prints, from C too, to a file, which is still there if the worker is killed."""

    def __init__(self) -> None:
        descriptor, self.file = tempfile.mkstemp(".out", "cell-", os.environ.get(SCRATCH))
        os.close(descriptor)
        self.text: str | None = None

    @contextmanager
    def capturing(self) -> Iterator[None]:
        with open(self.file, "a+b", buffering=0) as file:
            with ExitStack() as stack:
                _flush()
                for number, redirect in ((1, redirect_stdout), (2, redirect_stderr)):
                    stack.callback(os.close, before := os.dup(number))
                    stack.callback(os.dup2, before, number)
                    os.dup2(file.fileno(), number)
                    raw = io.FileIO(number, "w", closefd=False)
                    stack.enter_context(redirect(io.TextIOWrapper(raw, "utf-8", "replace", write_through=True)))
                stack.callback(_flush)
                stack.enter_context(_size_limited(file.fileno()))
                yield
            self.text = as_stored(_head_and_tail(file.fileno()))
        with suppress(OSError):
            os.unlink(self.file)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__):
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()  # type: ignore[union-attr]
    ctypes.CDLL(None).fflush(None)


def _head_and_tail(descriptor: int) -> bytes:
    rest = max(MOST_BYTES, os.fstat(descriptor).st_size - MOST_BYTES)
    return os.pread(descriptor, MOST_BYTES, 0) + os.pread(descriptor, MOST_BYTES, rest)


@contextmanager
def _size_limited(descriptor: int) -> Iterator[None]:
    """Truncate the file whenever it grows large, so that a loop that prints all night cannot fill the disk."""
    ended = threading.Event()

    def trim() -> None:
        while not ended.wait(1):
            with suppress(OSError):
                if os.fstat(descriptor).st_size > _LARGEST_FILE:
                    tail = _head_and_tail(descriptor)[MOST_BYTES:]
                    os.ftruncate(descriptor, MOST_BYTES)
                    os.write(descriptor, tail)

    trimmer = threading.Thread(target=trim, daemon=True)
    trimmer.start()
    try:
        yield
    finally:
        ended.set()
        trimmer.join()


class Copied:
    """Copies what Python prints in the user's own process, so that it still reaches the terminal or the notebook."""

    file = None
    current: ClassVar["Copied | None"] = None
    """The capture of the running cell. A logging handler may still write to the stream of an earlier cell."""

    def __init__(self) -> None:
        self._printed = bytearray()

    @property
    def text(self) -> str | None:
        return as_stored(bytes(self._printed))

    @contextmanager
    def capturing(self) -> Iterator[None]:
        Copied.current = self
        try:
            with redirect_stdout(_Tee(sys.stdout)), redirect_stderr(_Tee(sys.stderr)):
                yield
        finally:
            Copied.current = None

    def add(self, text: str) -> None:
        self._printed += text.encode(errors="replace")
        if len(self._printed) > _LARGEST_FILE:
            del self._printed[MOST_BYTES:-MOST_BYTES]


class _Tee:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        written = self._stream.write(text)
        if Copied.current:
            Copied.current.add(text)
        return written

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
