"""Pickling a user's code as it is in memory, which an edited file or a worker's disk may no longer match."""

import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import _lru_cache_wrapper, cached_property, lru_cache
from importlib import import_module
from io import BytesIO
from pkgutil import resolve_name
from types import BuiltinMethodType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numba
import numpy as np
from numba import cloudpickle  # Ray has a copy too, but a serial run does without Ray
from numba.core.compiler import Compiler
from numba.np.ufunc.dufunc import DUFunc
from numba.np.ufunc.gufunc import GUFunc
from numba.np.ufunc.ufuncbuilder import UFuncDispatcher

from harness.identity.sources import OUR_PACKAGES, is_users
from problems import watching

_OF_THE_IMPORT_SYSTEM = ("__builtins__", "__spec__", "__loader__", "__cached__", "__warningregistry__")
_SET_BY_CACHED_PROPERTY = ("func", "lock", "__doc__", "__module__")
_GLOBAL_GENERATORS = {"random": random.random, "numpy.random": np.random.rand}
_UNCOPYABLE = {"CFunc": "cfunc", "StencilFunc": "stencil", "JitClassType": "jitclass"}
"""The names of numba's types that cannot be copied, each with the decorator that makes it."""


class Pickler(cloudpickle.Pickler):
    """Libraries and jpobench go by name. Loading gives new classes, and never touches one that exists."""

    def __init__(self, file: BytesIO, own_package: str, registered: ExitStack) -> None:
        super().__init__(file)
        self._own_package, self._registered, self._modules = own_package, registered, {"__main__"}
        self._jitted: set[int] = set()

    def travels(self, module: str | None) -> bool:
        """Whether the code of this module is the user's."""
        package = (module or "builtins").partition(".")[0]
        if package in OUR_PACKAGES or package in sys.stdlib_module_names:
            return False
        is_python = (getattr(sys.modules.get(module or ""), "__file__", None) or ".py").endswith(".py")
        return package == "__main__" or (is_python and (package == self._own_package or is_users(package)))

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            if not self.travels(value.__name__):
                return import_module, (value.__name__,)
            state = {name: item for name, item in vars(value).items() if name not in _OF_THE_IMPORT_SYSTEM}
            return ModuleType, (value.__name__,), state
        if type(value).__name__ in _UNCOPYABLE and type(value).__module__.startswith("numba."):
            raise TypeError(f"what numba's @{_UNCOPYABLE[type(value).__name__]} makes cannot be pickled")
        if isinstance(value, type | FunctionType):
            return self._code(value)
        if isinstance(value, cached_property):
            state = {name: item for name, item in vars(value).items() if name not in _SET_BY_CACHED_PROPERTY}
            return type(value), (value.func,), state
        # These are decorated again, because their caches and machine code may date from before an edit.
        if isinstance(value, _lru_cache_wrapper) and self.travels(value.__module__):
            return _reduce_decorated(value, lru_cache, value.cache_parameters())
        if numba.extending.is_jitted(value) and self.travels(value.py_func.__module__):
            if id(value) in self._jitted or not (signatures := fixed_signatures(value)):
                return reduce_jitted(value)
            # The pickler comes back for the argument. So compiling waits until a recursive function is complete.
            self._jitted.add(id(value))
            return _compile_only, (value, signatures)
        if isinstance(value, DUFunc | GUFunc | UFuncDispatcher):
            return _reduce_vectorized(value)
        if isinstance(value, MethodType | BuiltinMethodType):
            for module, member in _GLOBAL_GENERATORS.items():
                if value.__self__ is member.__self__:  # type: ignore[attr-defined]
                    return resolve_name, (f"{module}:{value.__name__}",)  # a copy would miss the cell's seed
        return NotImplemented

    def _code(self, value: Any) -> Any:
        name = value.__module__
        if name not in self._modules and name in sys.modules and self.travels(name):
            self._modules.add(name)
            if name not in cloudpickle.cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(sys.modules[name])
                self._registered.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        reduced = super().reducer_override(value)
        if reduced is NotImplemented:
            return reduced
        if isinstance(value, FunctionType) and value.__globals__ is vars(watching):
            # A copy of this wrapper would announce its simulations to a copy of the listeners.
            cells = dict(zip(value.__code__.co_freevars, value.__closure__ or (), strict=True))
            return watching.watched, (cells["function"].cell_contents, cells["name"].cell_contents)
        if isinstance(value, type) and len(reduced) > 2:
            # With its tracking id, a class would load as the one of an earlier run, whose examples are cached.
            make, (*arguments, _, extra), *rest = reduced
            return make, (*arguments, None, extra), *rest
        return reduced


@contextmanager
def pickler(file: BytesIO, own_package: str) -> Iterator[Pickler]:
    """`own_package` travels even if it is installed as a library."""
    with ExitStack() as registered:
        yield Pickler(file, own_package, registered)


def _decorated(decorator: Callable[..., Any], options: dict[str, Any], function: Callable[..., Any]) -> Any:
    if decorator is numba.jit:
        function.__module__ = None  # type: ignore[assignment]  # or numba would look for its globals in that module
    return decorator(**options)(function)


def _reduce_decorated(wrapper: Any, decorator: Callable[..., Any], options: dict[str, Any]) -> tuple[Any, ...]:
    """Reduce a wrapper to its decorator, its function, and any attributes that were set on it later."""
    arguments = decorator, options, wrapper.__wrapped__
    initial = vars(_decorated(*arguments)) | {"cache_parameters": wrapper.cache_parameters}
    added = {name: item for name, item in vars(wrapper).items() if name not in initial or initial[name] is not item}
    return (_decorated, arguments, added) if added else (_decorated, arguments)


def reduce_jitted(dispatcher: Any) -> tuple[Any, ...]:
    """Reduce a jitted function to its decorator and its Python function, without its signatures."""
    options = {**dispatcher.targetoptions, "locals": dispatcher.locals}
    if (pipeline := dispatcher._compiler.pipeline_class) is not Compiler:  # numba has no public way to read it
        options["pipeline_class"] = pipeline
    return _decorated, (numba.jit, options, dispatcher.py_func)


def fixed_signatures(dispatcher: Any) -> tuple[Any, ...]:
    """Return the signatures to which a jitted function is restricted. There are none if it compiles on demand."""
    signatures = tuple(overload.signature for overload in dispatcher.overloads.values())
    if not dispatcher._can_compile:  # numba has no public way to read it
        return signatures
    _check_return_types(dispatcher, signatures)
    return ()


def _compile_only(dispatcher: Any, signatures: tuple[Any, ...]) -> Any:
    for signature in signatures:
        dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


@lru_cache(maxsize=256)
def _check_return_types(dispatcher: Any, signatures: tuple[Any, ...]) -> None:
    """Raise TypeError if a copy, which infers its return types, would not return what this function does."""
    copy = numba.jit(**dispatcher.targetoptions, locals=dispatcher.locals)(dispatcher.py_func)
    for signature in signatures:
        copy.compile(signature.args)
        if (inferred := copy.overloads[signature.args].signature.return_type) != signature.return_type:
            raise TypeError(
                f"{dispatcher.__name__} was compiled to return {signature.return_type}, but its code now gives "
                f"{inferred}, and its decorator has no signature"
            )


def _reduce_vectorized(ufunc: Any) -> tuple[Any, ...]:
    """Use numba's own reduction, but unpack its state: numba would pickle the user's modules in it by name."""
    rebuild, (packed,) = ufunc.__reduce__()
    states = packed.states | {"cache": False} if "cache" in packed.states else packed.states
    return rebuild, (SimpleNamespace(ctor=packed.ctor, states=states),)
