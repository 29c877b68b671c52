"""Sorting the exceptions that a cell raises into the method's faults and the node's."""

import errno
import socket
import traceback

from harness.cell.messages import Failure, NodeFault

_LONGEST_ERROR = 2_000
_LONGEST_TRACEBACK = 10_000
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.ESTALE)
_GPU_FAULTS = ("uncorrectable ECC error", "uncorrectable NVLink error", "busy or unavailable")
"""These words are in the messages of CUDA's errors that no program can cause."""
_OUT_OF_MEMORY = ("out of memory", "can't allocate memory")
"""torch raises a RuntimeError with these words when a GPU or the main memory is full."""


def classify(error: BaseException, *, is_loading: bool = False) -> Failure | NodeFault:
    """Describe an exception. The driver has loaded the cell's code, so a system error in loading is the node's."""
    failure, host = _failure(error), socket.gethostname()
    if isinstance(error, ModuleNotFoundError) and error.name:
        return NodeFault(failure, host, missing_module=error.name)
    if is_loading and isinstance(error, ImportError | OSError):
        return NodeFault(failure, host)
    if isinstance(error, FileNotFoundError) and isinstance(error.filename, str):
        return NodeFault(failure, host, missing_file=error.filename)
    if (isinstance(error, OSError) and error.errno in _DISK_FAULTS) or _says(error, _GPU_FAULTS):
        return NodeFault(failure, host)
    return failure


def is_ray_exit(error: BaseException) -> bool:
    """Tell whether this is the SystemExit that Ray raises in a worker that receives SIGTERM."""
    frames = traceback.extract_tb(error.__traceback__)
    return isinstance(error, SystemExit) and any(frame.name == "sigterm_handler" for frame in frames)


def _summary(error: BaseException) -> str:
    """Return the exception's message, even if its `__str__` raises."""
    return str(traceback.TracebackException.from_exception(error))


def _says(error: BaseException, phrases: tuple[str, ...]) -> bool:
    return isinstance(error, RuntimeError) and any(phrase in _summary(error) for phrase in phrases)


def _failure(error: BaseException) -> Failure:
    def storable(text: str) -> str:
        return text.encode(errors="replace").decode()

    cause = f"{type(error).__name__}: {_summary(error)}".removesuffix(": ")
    if isinstance(error, SystemExit):
        cause = f"SystemExit: the method tried to exit its process with status {error.code}"
    return Failure(
        storable(cause[:_LONGEST_ERROR]),
        traceback=storable("".join(traceback.format_exception(error))[-_LONGEST_TRACEBACK:]),
        out_of_memory=isinstance(error, MemoryError) or _says(error, _OUT_OF_MEMORY),
    )
