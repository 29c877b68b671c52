"""Keeping imports out of a cell's time. Only a worker's first cell pays for them, and some take seconds."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

Pause = Callable[[], AbstractContextManager[None]]


@contextmanager
def imports_paused(pause: Pause) -> Iterator[None]:
    """Within the block, this thread finds and runs each new module inside `with pause():`."""
    finder = _Finder(pause)
    sys.meta_path.insert(0, finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)


class _Finder:
    def __init__(self, pause: Pause) -> None:
        self._pause, self._thread = pause, threading.current_thread()

    def find_spec(self, name: str, path: Any, target: ModuleType | None = None) -> ModuleSpec | None:
        if threading.current_thread() is not self._thread:
            return None
        with self._pause():
            others = sys.meta_path[sys.meta_path.index(self) + 1 :]
            specs = (finder.find_spec(name, path, target) for finder in others if hasattr(finder, "find_spec"))
            spec = next(filter(None, specs), None)
        if spec and spec.loader:
            spec.loader = _Loader(spec.loader, self._pause)  # type: ignore[assignment]
        return spec


class _Loader:
    """Wraps a module's loader until the module runs."""

    def __init__(self, loader: Any, pause: Pause) -> None:
        self._loader, self._pause = loader, pause

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        with self._pause():  # this loads an extension module's library
            return self._loader.create_module(spec)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        with self._pause():
            self._loader.exec_module(module)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)
