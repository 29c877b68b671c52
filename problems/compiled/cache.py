"""Compiling CPU kernels with numba, cached on disk."""

import hashlib
import inspect
import os
import re
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from typing import Any

import numba
from filelock import FileLock
from numba.core.caching import FunctionCache
from numba.core.registry import cpu_target

_SWITCHES = ("BOUNDSCHECK", "OPT")


def kernel(signature: str, **options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function for this signature as its module is imported, or load it from the cache.

    Import such a module only where it is used.
    """

    def compile_now(function: Callable[..., Any]) -> Callable[..., Any]:
        settings = {"error_model": "numpy", "nogil": True, **options}
        # numba watches the kernel's own file alone, but names its cache after the function. With all that
        # decides the machine code in that name, an entry is never stale and never has two different writers.
        target = cpu_target.target_context.codegen().magic_tuple(), [getattr(numba.config, key) for key in _SWITCHES]
        decisive = repr((_sources(function.__module__), signature, target))
        function.__qualname__ = f"{function.__name__}_{hashlib.sha256(decisive.encode()).hexdigest()[:12]}"
        # An unwritable or damaged cache costs a compilation. A fault in the kernel is raised again below.
        with suppress(Exception), ExitStack() as stack:
            folder = FunctionCache(function).cache_path
            with suppress(OSError):  # without the lock, workers that start together merely all compile
                stack.enter_context(FileLock(os.path.join(folder, "compile.lock"), fallback_to_soft=False))
            return numba.njit([signature], cache=True, **settings)(function)
        return numba.njit([signature], **settings)(function)

    return compile_now


@cache
def _sources(module: str) -> list[str]:
    """The text of a module, and of all that it imports from jpobench or from its own package."""
    text = inspect.getsource(sys.modules[module])
    packages = f"problems|methods|{re.escape(module.partition('.')[0])}"
    imports = re.findall(rf"^(?:from|import) ((?:{packages})\b[\w.]*)(?: import (\([^)]*|.*))?", text, re.MULTILINE)
    names = {f"{home}.{name}".rstrip(".") for home, listed in imports for name in ["", *re.findall(r"\w+", listed)]}
    return [text, *(source for name in sorted(names & sys.modules.keys() - {module}) for source in _sources(name))]
