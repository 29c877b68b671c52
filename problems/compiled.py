"""Compiling CPU kernels with numba, cached on disk."""

import getpass
import os
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numba
from filelock import FileLock


def _compilation_lock() -> AbstractContextManager[Any]:
    """numba's cache index is not safe against two writers, and workers start together."""
    try:
        lock = FileLock(os.path.join(tempfile.gettempdir(), f"jpobench-kernels-{getpass.getuser()}.lock"))
        return lock.acquire()
    except (OSError, KeyError):
        return nullcontext()


def kernel(*signatures: str, **options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function for these signatures as its module is imported, or load it from the cache.

    Import such a module only where it is used. numba checks the cache against the kernel's own file,
    so the helpers that a kernel calls belong in that file.
    """

    def compile_now(function: Callable[..., Any]) -> Callable[..., Any]:
        settings = {"error_model": "numpy", "nogil": True, **options}
        with _compilation_lock():
            try:
                return numba.njit(list(signatures), cache=True, **settings)(function)
            except Exception:
                # An unwritable or damaged cache costs a compilation. A fault in the kernel is raised again.
                return numba.njit(list(signatures), **settings)(function)

    return compile_now
