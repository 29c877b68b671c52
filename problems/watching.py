"""Telling a listener of every simulation, so that none that a method makes by itself goes uncounted."""

import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch._C import _functorch


class Simulation(NamedTuple):
    problem: Any
    calls: int
    with_gradient: bool = False
    seed: int | None = None
    """Of the examples, if it is `sample` that was called."""


Listener = Callable[[Simulation], None]

AT_IMPORT: dict[str, list[Simulation]] = {}
"""What each plug-in's module simulated as it was loaded."""

_ORIGINS: WeakKeyDictionary[torch.UntypedStorage, Simulation] = WeakKeyDictionary()
_listeners: list[Listener] = []
_thread = threading.local()


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def watch(cls: type) -> None:
    """Have a problem's class announce what it simulates."""
    for name in ("forward", "observe", "sample", "training_pairs"):
        function = inspect.getattr_static(cls, name)
        if inspect.isfunction(function) and not hasattr(function, "is_watched"):
            setattr(cls, name, watched(function, name))


def watched(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    @wraps(function)
    def announcing(problem: Any, *args: Any, **kwargs: Any) -> Any:
        if getattr(_thread, "is_simulating", False):
            return function(problem, *args, **kwargs)
        if not _listeners:
            result = function(problem, *args, **kwargs)
            if getattr(problem, "is_simulator", True):
                with suppress(Exception):  # not every result has memory of its own
                    _mark(result, _simulation(function, name, problem, args, kwargs))
            return result
        simulation = _simulation(function, name, problem, args, kwargs)
        for listener in _listeners:
            listener(simulation)
        _thread.is_simulating = getattr(problem, "is_simulator", True)
        try:
            return function(problem, *args, **kwargs)
        finally:
            _thread.is_simulating = False

    announcing.is_watched = True  # type: ignore[attr-defined]
    return announcing


def _simulation(function: Callable[..., Any], name: str, problem: Any, args: Any, kwargs: Any) -> Simulation:
    given = args if len(args) >= 2 else inspect.signature(function).bind(problem, *args, **kwargs).args[1:]
    if name in ("forward", "observe"):
        return Simulation(
            problem, _rows(given[0]), torch.is_grad_enabled() and getattr(given[0], "requires_grad", False)
        )
    return Simulation(problem, given[0], seed=given[1] if name == "sample" and given[1:] else None)


def _mark(result: Any, simulation: Simulation) -> None:
    """Nobody listens in a notebook, so a result remembers where it came from."""
    for tensor in (result, *(getattr(result, part, None) for part in ("target", "truth", "x"))):
        if isinstance(tensor, torch.Tensor):
            _ORIGINS[tensor.untyped_storage()] = simulation


def origin_of(tensor: torch.Tensor) -> Simulation | None:
    """The simulation that nobody heard, of whose result this is a part or a view."""
    return _ORIGINS.get(tensor.untyped_storage())


def _rows(x: Any) -> int:
    """Under `torch.vmap`, a tensor holds more rows than its shape says."""
    if not isinstance(x, torch.Tensor) or not x.numel():
        return len(x)
    whole = x
    while _functorch.is_functorch_wrapped_tensor(whole):
        whole = _functorch.get_unwrapped(whole)
    return whole.numel() // x.numel() * (len(x) if x.ndim > 1 else 1)
