"""Pickles a user's code by value, as it is in memory. Its file may have been edited since, or be missing on a node."""

import inspect
import marshal
import random
import sys
from contextlib import ExitStack
from functools import cached_property
from importlib import import_module
from io import BytesIO
from pkgutil import resolve_name
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
from numba.extending import is_jitted

from harness.identity import decorators
from harness.identity.sources import OUR_PACKAGES, is_user_package
from problems.support import tracing

_IMPORT_STATE = ("__builtins__", "__spec__", "__loader__", "__cached__", "__warningregistry__")
_GLOBAL_GENERATORS = {"random": random.random, "numpy.random": np.random.rand}


class Pickler(cloudpickle.Pickler):
    """Pickles the user's code by value, and libraries and jpobench by name. Loading always makes new classes.

    `own_package` counts as the user's even if it is installed as a library. `cleanup` receives the callbacks that undo
    this pickler's changes to cloudpickle's global registry.
    """

    def __init__(self, file: BytesIO, own_package: str, cleanup: ExitStack) -> None:
        super().__init__(file)
        self._own_package, self._cleanup = own_package, cleanup
        self._visited_modules = {"__main__"}
        self._visited_jitted: set[int] = set()

    def is_user_code(self, module: str | None) -> bool:
        package = (module or "builtins").partition(".")[0]
        if package in OUR_PACKAGES or package in sys.stdlib_module_names:
            return False
        is_python = (getattr(sys.modules.get(module or ""), "__file__", None) or ".py").endswith(".py")
        return package == "__main__" or (is_python and (package == self._own_package or is_user_package(package)))

    def is_user_jitted(self, value: Any) -> bool:
        return is_jitted(value) and self.is_user_code(value.py_func.__module__)

    def reducer_override(self, value: Any) -> Any:
        decorators.refuse_unpicklable(value)
        if isinstance(value, ModuleType):
            if not self.is_user_code(value.__name__):
                return import_module, (value.__name__,)
            state = {name: item for name, item in vars(value).items() if name not in _IMPORT_STATE}
            return ModuleType, (value.__name__,), state
        if isinstance(value, type | FunctionType):
            return self._reduce_definition(value)
        if isinstance(value, CodeType):
            return marshal.loads, (marshal.dumps(value),)  # cloudpickle drops the file name, which tracebacks need
        if isinstance(value, cached_property):
            return decorators.reduce_cached_property(value)
        if isinstance(value, decorators.CACHED_FUNCTION) and self.is_user_code(value.__module__):
            return decorators.reduce_cached_function(value)
        if isinstance(value, decorators.VECTORIZED):
            return decorators.reduce_vectorized(value)
        if self.is_user_jitted(value):
            if id(value) in self._visited_jitted or not (signatures := decorators.fixed_signatures(value)):
                return decorators.reduce_jitted(value)
            # The pickler comes back for the argument, so compiling waits until a recursive function is complete.
            self._visited_jitted.add(id(value))
            return decorators.compile_only, (value, signatures)
        if isinstance(value, MethodType | BuiltinMethodType):
            for module, member in _GLOBAL_GENERATORS.items():
                if value.__self__ is member.__self__:  # type: ignore[attr-defined]
                    return resolve_name, (f"{module}:{value.__name__}",)  # a copy would miss the cell's seed
        return NotImplemented

    def _reduce_definition(self, value: Any) -> Any:
        """Reduce a class or a function."""
        name = value.__module__
        if name not in self._visited_modules and name in sys.modules and self.is_user_code(name):
            self._visited_modules.add(name)
            if name not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(sys.modules[name])
                self._cleanup.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        reduced = super().reducer_override(value)
        if reduced is NotImplemented:
            return reduced
        if isinstance(value, FunctionType) and value.__globals__ is vars(tracing):
            # A copy of this wrapper would report its simulations to a copy of the hooks.
            closure = inspect.getclosurevars(value).nonlocals
            return tracing.traced, (closure["function"], closure["name"])
        if isinstance(value, type) and len(reduced) > 2:
            # With cloudpickle's tracking id, a class would load as that of an earlier run, whose examples are cached.
            make, (*arguments, _tracking_id, extra), *rest = reduced
            return make, (*arguments, None, extra), *rest
        return reduced
