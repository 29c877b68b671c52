"""Settings of the process that make a cell's results repeatable and its times comparable."""

import ctypes
import platform
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import torch
from threadpoolctl import ThreadpoolController

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


def python_command(function: Callable[..., None], *arguments: int) -> list[str]:
    """Return a command that calls one of our functions in a new process. -P keeps the working folder off its path."""
    root, name = str(Path(__file__).parents[2]), function.__name__
    code = f"import sys; sys.path.append({root!r}); from {function.__module__} import {name}; {name}(*{arguments})"
    return [sys.executable, "-P", "-c", code]


@cache
def keep_freed_memory() -> None:
    """Stop glibc from returning each large tensor to the system, which costs a third of a step in page faults.

    This cannot be undone, so it is only for processes of our own: the command and its workers.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, 2**30)
        mallopt(_M_MMAP_MAX, 0)


@contextmanager
def repeatable(device: str, threads: int) -> Iterator[None]:
    """Fix the number of threads of torch, BLAS and OpenMP, and make cuDNN deterministic, within the block."""
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(threads)
        stack.enter_context(_thread_pools().limit(limits=threads))
        if device.startswith("cuda"):
            flags = torch.backends.cudnn.flags(enabled=True, benchmark=False, deterministic=True, allow_tf32=False)
            stack.enter_context(flags)
        yield


_thread_pools = cache(ThreadpoolController)
