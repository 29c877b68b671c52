"""Pickling a user's code as it is in memory, which an edited file or a worker's disk may no longer match."""

import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import _lru_cache_wrapper, cached_property, lru_cache
from importlib import import_module
from io import BytesIO
from pkgutil import resolve_name
from types import BuiltinMethodType, FunctionType, MethodType, ModuleType
from typing import Any

import numba
import numpy as np
from numba import cloudpickle  # Ray has a copy too, but a serial run does without Ray

from harness.identity.sources import OUR_PACKAGES, is_users
from problems import watching

_OF_THE_IMPORT_SYSTEM = ("__builtins__", "__spec__", "__loader__", "__cached__", "__warningregistry__")
_GLOBAL_GENERATORS = {"random": random.random, "numpy.random": np.random.rand}


class Pickler(cloudpickle.Pickler):
    """Libraries and jpobench go by name. Loading gives new classes, and never touches one that exists."""

    def __init__(self, file: BytesIO, own_package: str, registered: ExitStack) -> None:
        super().__init__(file)
        self._own_package, self._registered, self._modules = own_package, registered, {"__main__"}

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
        if isinstance(value, type | FunctionType):
            return self._code(value)
        if isinstance(value, cached_property):
            return cached_property, (value.func,), {"attrname": value.attrname}
        # These two remember what the code did before an edit.
        if isinstance(value, _lru_cache_wrapper) and self.travels(value.__module__):
            return _decorated, (lru_cache, value.cache_parameters(), value.__wrapped__)
        if numba.extending.is_jitted(value) and self.travels(value.py_func.__module__):
            return _decorated, (numba.jit, {**value.targetoptions, "locals": value.locals}, value.py_func)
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
    return decorator(**options)(function)
