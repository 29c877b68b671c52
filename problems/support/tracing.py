"""Tracing of simulator calls, so that the harness can count those that a method makes outside its Task.

Every Problem class has its simulating methods wrapped. The wrapper reports each outermost call to the registered
hooks. While there is no hook, as in a notebook, it records which call produced the resulting tensors instead.
"""

import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch


class Simulation(NamedTuple):
    """One call of a problem's `forward`, `observe`, `sample` or `training_pairs`."""

    problem: Any
    calls: int
    """The number of examples that were simulated."""
    with_gradient: bool = False
    seed: int | None = None
    """The seed that was passed to `sample`, or None for the other methods."""


Hook = Callable[[Simulation], None]

AT_IMPORT: dict[str, list[Simulation]] = {}
"""The simulations that each plug-in module ran while it was imported, by module name."""

_ORIGINS: WeakKeyDictionary[torch.UntypedStorage, Simulation] = WeakKeyDictionary()
_hooks: list[Hook] = []
_thread = threading.local()


@contextmanager
def tracing(hook: Hook) -> Iterator[None]:
    """Call `hook` before every simulation that starts within the block, in any thread."""
    _hooks.append(hook)
    try:
        yield
    finally:
        _hooks.remove(hook)


def trace_class(cls: type) -> None:
    """Wrap those simulating methods of a problem class that are not traced yet."""
    for name in ("forward", "observe", "sample", "training_pairs"):
        function = inspect.getattr_static(cls, name)
        if inspect.isfunction(function) and not hasattr(function, "is_traced"):
            setattr(cls, name, traced(function, name))


def traced(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    """Return a wrapper that traces `function`, which is the method `name` of a problem class."""

    @wraps(function)
    def wrapper(problem: Any, *args: Any, **kwargs: Any) -> Any:
        if getattr(_thread, "is_simulating", False):
            return function(problem, *args, **kwargs)
        if not _hooks:
            result = function(problem, *args, **kwargs)
            if getattr(problem, "is_simulator", True):
                with suppress(Exception):  # some results have no storage, such as those under torch.vmap
                    _record_origin(result, _describe_call(function, name, problem, args, kwargs))
            return result
        simulation = _describe_call(function, name, problem, args, kwargs)
        for hook in _hooks:
            hook(simulation)
        _thread.is_simulating = getattr(problem, "is_simulator", True)
        try:
            return function(problem, *args, **kwargs)
        finally:
            _thread.is_simulating = False

    wrapper.is_traced = True  # type: ignore[attr-defined]
    return wrapper


def _describe_call(function: Callable[..., Any], name: str, problem: Any, args: Any, kwargs: Any) -> Simulation:
    given = args if len(args) >= 2 else inspect.signature(function).bind(problem, *args, **kwargs).args[1:]
    if name in ("forward", "observe"):
        with_gradient = torch.is_grad_enabled() and getattr(given[0], "requires_grad", False)
        return Simulation(problem, _count_rows(given[0]), with_gradient)
    return Simulation(problem, given[0], seed=given[1] if name == "sample" and len(given) > 1 else None)


def _record_origin(result: Any, simulation: Simulation) -> None:
    for tensor in (result, *(getattr(result, part, None) for part in ("target", "truth", "x"))):
        if isinstance(tensor, torch.Tensor):
            _ORIGINS[tensor.untyped_storage()] = simulation


def origin_of(tensor: torch.Tensor) -> Simulation | None:
    """Return the simulation that produced this tensor's storage, if it ran while no hook was registered."""
    return _ORIGINS.get(tensor.untyped_storage())


def _count_rows(x: Any) -> int:
    """Return the number of examples in x, including those in the batch axes that `torch.vmap` hides."""
    if not isinstance(x, torch.Tensor) or not x.numel():
        return len(x)
    hidden_batch = torch.func.debug_unwrap(x).numel() // x.numel()
    return hidden_batch * (len(x) if x.ndim > 1 else 1)
