"""Compilation of CPU kernels with numba, with a cache on disk that many processes can share."""

import hashlib
import inspect
import re
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from typing import Any

import numba
from filelock import FileLock
from llvmlite import binding as llvm


def kernel(signature: str, **options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Return a decorator that compiles a function for this signature at once, or loads it from the cache.

    That makes importing a module of kernels slow, so import it only where it is used.
    """

    def compile_now(function: Callable[..., Any]) -> Callable[..., Any]:
        settings = {"error_model": "numpy", "nogil": True, **options}
        # numba checks only the kernel's own file for changes, but names its cache files after the function. That
        # name gets a hash of all inputs to the compiler, so an entry is never stale and has no conflicting writers.
        inputs = repr((_sources(function.__module__), signature, _target()))
        function.__qualname__ = f"{function.__name__}_{hashlib.sha256(inputs.encode()).hexdigest()[:12]}"
        # An unwritable or damaged cache costs a compilation. A fault in the kernel is raised again below.
        with suppress(Exception), ExitStack() as stack:
            folder = numba.njit(cache=True)(function).stats.cache_path  # without a signature, it compiles nothing
            with suppress(OSError):  # without the lock, workers that start together merely all compile
                stack.enter_context(FileLock(f"{folder}/compile.lock", fallback_to_soft=False))
            return numba.njit([signature], cache=True, **settings)(function)
        return numba.njit([signature], **settings)(function)

    return compile_now


def _target() -> list[object]:
    """Return the processor and the numba settings that determine the machine code."""
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    if features is None:
        with suppress(RuntimeError):  # LLVM cannot list them on every platform
            features = llvm.get_host_cpu_features().flatten()
    settings = [getattr(numba.config, key) for key in ("BOUNDSCHECK", "OPT", "ENABLE_AVX")]
    return [llvm.get_process_triple(), name or llvm.get_host_cpu_name(), features, *settings]


@cache
def _sources(module: str) -> list[str]:
    """Return the text of a module, and of all that it imports from jpobench or from its own package."""
    text = inspect.getsource(sys.modules[module])
    packages = f"problems|methods|{re.escape(module.partition('.')[0])}"
    imports = re.findall(rf"^(?:from|import) ((?:{packages})\b[\w.]*)(?: import (\([^)]*|.*))?", text, re.MULTILINE)
    names = {f"{home}.{name}".rstrip(".") for home, listed in imports for name in ["", *re.findall(r"\w+", listed)]}
    return [text, *(source for name in sorted(names & sys.modules.keys() - {module}) for source in _sources(name))]
