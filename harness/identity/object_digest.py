"""Hashes all that an object's pickle would hold. Unlike the pickle's bytes, the hash is the same in every process."""

import dis
import hashlib
import inspect
import pickle
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from importlib.util import resolve_name
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
from numba.core.typing import Signature

from harness.identity.by_value import Pickler
from harness.identity.decorators import fixed_signatures, reduce_jitted
from harness.identity.sources import OUR_PACKAGES
from problems.support.tracing import Simulation, origin_of

_IGNORED_KEYS = {"__doc__", "__file__", "__path__", "__firstlineno__", "__slotnames__", "_cloudpickle_submodules"}
_CODE_FIELDS = (
    *("co_code", "co_consts", "co_names", "co_varnames", "co_freevars", "co_cellvars", "co_exceptiontable"),
    *("co_argcount", "co_posonlyargcount", "co_kwonlyargcount"),
)
_LEGACY_NAMES: dict[str | None, str] = {
    "cloudpickle.cloudpickle": "numba.cloudpickle.cloudpickle",
    "harness.identity.decorators": "harness.identity.by_value",
    "problems.support.tracing": "problems.watching",
    "redecorate": "_decorated",
    "traced": "watched",
}
"""Maps the names of modules and functions to those that stored digests used, so that no renaming makes cells stale."""


class ObjectDigest:
    """Walks through objects as a pickler does, hashes them, and collects what they depend on."""

    def __init__(self, pickler: Pickler) -> None:
        self._pickler, self._hash = pickler, hashlib.sha256()
        self._seen: dict[int, tuple[int, Any]] = {}
        self.strings: set[str] = set()
        """Every string that was met. One may name a built-in method or problem."""
        self.code_names: set[str] = set()
        """The global names, attribute names and strings in the code."""
        self.our_names: set[tuple[str, str | None]] = set()
        """What is used of jpobench, as a module and a name in it. The name is None for the module itself."""
        self.late_imports: dict[str, ModuleType] = {}
        """The user's modules that are imported inside functions."""
        self.simulations: dict[int, Simulation] = {}
        """The simulations whose results are among the arrays."""
        self.untraced_elements = 0
        """The number of array elements that no known simulation produced."""

    def hexdigest(self) -> str:
        return self._hash.hexdigest()[:32]

    def add(self, value: Any) -> None:
        kind = type(value)
        if kind in (str, bytes, int, float, complex, bool, type(None)):
            data = value if kind is bytes else (hex(value) if kind is int else ascii(value)).encode()
            self._hash.update(f"{kind.__name__} {len(data)} ".encode())
            self._hash.update(data)
            if kind is str:
                self.strings.add(value)
        elif kind in (tuple, frozenset):
            self._add_all(kind.__name__, *(value if kind is tuple else sorted(value, key=repr)))
        elif kind is CodeType:
            self.code_names.update(value.co_names, (item for item in value.co_consts if isinstance(item, str)))
            # CO_NESTED only records where the function was defined.
            self._add_all(value.co_flags & ~inspect.CO_NESTED, *(getattr(value, field) for field in _CODE_FIELDS))
        elif id(value) in self._seen:
            self._add_all("again", self._seen[id(value)][0])  # a back-reference, as in pickle's memo
        else:
            self._seen[id(value)] = len(self._seen), value  # the value is kept so that its id is not used again
            self._add_all(*self._components(value))

    def _add_all(self, *values: Any) -> None:
        self._hash.update(f"[{len(values)} ".encode())
        for value in values:
            self.add(value)

    def _components(self, value: Any) -> list[Any]:
        kind = type(value)
        if kind in (list, set):
            return [kind.__name__, *(value if kind is list else sorted(value, key=repr))]
        if kind is dict:
            return ["dict", *(item for item in value.items() if item[0] not in _IGNORED_KEYS)]
        if kind is Signature:  # its pickle holds serial numbers that differ between processes
            return [str(value)]
        if self._pickler.is_user_jitted(value):
            return [*reduce_jitted(value), *fixed_signatures(value)]
        if isinstance(value, torch.Tensor | np.ndarray):
            self._trace_array(value)
        if isinstance(value, torch.Tensor):  # its pickle holds its address
            flat = value.detach().cpu().to_dense().resolve_conj().resolve_neg().flatten()
            data = flat.clone(memory_format=torch.contiguous_format).view(torch.uint8).numpy().tobytes()
            return [kind, str(value.dtype), tuple(value.shape), value.requires_grad, data, vars(value)]
        if isinstance(value, ModuleType):
            self._record_if_ours(value.__name__, None)
        reduced = self._reduce(value)
        if isinstance(reduced, str):
            return self._global_name(value, reduced)
        if isinstance(value, FunctionType):
            imports = _imported_modules(value.__code__, value.__globals__.get("__package__"))
            reduced = (*reduced, *map(self._import_if_user_module, imports))
        return [tuple(part) if isinstance(part, Iterator) else part for part in reduced]

    def _reduce(self, value: Any) -> Any:
        """Return what `__reduce__` would for this pickler: a tuple, or the name of a global."""
        reduced = self._pickler.reducer_override(value)
        if reduced is not NotImplemented:
            return reduced
        if isinstance(value, type | FunctionType):
            return value.__qualname__
        reduce = self._pickler.dispatch_table.get(type(value))
        return reduce(value) if reduce else value.__reduce_ex__(4)

    def _global_name(self, value: Any, name: str) -> list[str | None]:
        module = getattr(value, "__module__", None)
        if self._pickler.is_user_code(module or pickle.whichmodule(value, name)):  # type: ignore[attr-defined]
            raise TypeError(f"cannot pickle {name!r}, which is a {type(value).__name__}")
        module, name = _LEGACY_NAMES.get(module, module), _LEGACY_NAMES.get(name, name)
        self._record_if_ours(module or "", name.partition(".")[0])
        return [module, name]

    def _record_if_ours(self, module: str, name: str | None) -> None:
        if module.partition(".")[0] in OUR_PACKAGES:
            self.our_names.add((module, name))

    def _trace_array(self, array: Any) -> None:
        owner = array
        while isinstance(owner, np.ndarray):  # an array from Tensor.numpy() has the tensor as its base
            owner = owner.base
        if isinstance(owner, torch.Tensor) and owner.layout == torch.strided and (simulation := origin_of(owner)):
            self.simulations[id(simulation)] = simulation
        else:
            self.untraced_elements += int(np.prod(array.shape))

    def _import_if_user_module(self, name: str) -> ModuleType | None:
        """Return the user's module of this name. A library is left for the worker to import."""
        if not self._pickler.is_user_code(name):
            self._record_if_ours(name, None)
            return None
        with suppress(ImportError):  # it may be a name in a module, or an optional import
            import_module(name)
        if name in sys.modules and self._pickler.is_user_code(name):
            self.late_imports[name] = sys.modules[name]
        return self.late_imports.get(name)


def _imported_modules(code: CodeType, package: str | None) -> Iterator[str]:
    """Yield the modules that this bytecode may import, each after its parent packages."""
    steps, names = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"], []
    # The two instructions before IMPORT_NAME load its level and its from-list.
    for level, from_list, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            with suppress(ImportError):
                module = resolve_name("." * level.argval + step.argval, package)
                is_ours = module.partition(".")[0] in OUR_PACKAGES
                names += [module, *(f"{module}.{name}" for name in from_list.argval or () if not is_ours)]
    if {"import_module", "__import__"} & set(code.co_names):
        names += [text for text in code.co_consts if isinstance(text, str) and text.replace(".", "").isidentifier()]
    for name in names:  # a.b.c yields a, a.b and a.b.c
        yield from (name.rsplit(".", depth)[0] for depth in range(name.count("."), -1, -1))
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _imported_modules(inner, package)
