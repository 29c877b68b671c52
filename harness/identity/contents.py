"""A digest of all that an object takes along when it is pickled. Unlike the pickle, it is the same in every process."""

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
from numba.extending import is_jitted

from harness.identity.by_value import Pickler, fixed_signatures, reduce_jitted
from harness.identity.sources import OUR_PACKAGES
from problems.watching import Simulation, origin_of

_NO_MEANING = {"__doc__", "__file__", "__path__", "__firstlineno__", "__slotnames__", "_cloudpickle_submodules"}
_OF_CODE = (
    *("co_code", "co_consts", "co_names", "co_varnames", "co_freevars", "co_cellvars", "co_exceptiontable"),
    *("co_argcount", "co_posonlyargcount", "co_kwonlyargcount"),
)


class Contents:
    def __init__(self, pickler: Pickler) -> None:
        self._pickler, self._hash = pickler, hashlib.sha256()
        self._seen: dict[int, tuple[int, Any]] = {}
        self.strings: set[str] = set()
        self.names: set[str] = set()
        """The attributes and strings in the code."""
        self.ours: set[tuple[str, str | None]] = set()
        """What is used of jpobench: a module, with a name in it unless the module itself is at hand."""
        self.late_imports: dict[str, ModuleType] = {}
        """The user's modules that are imported inside functions."""
        self.simulations: dict[int, Simulation] = {}
        """Those whose results are among the contents."""
        self.other_numbers = 0
        """In all other arrays."""

    @property
    def digest(self) -> str:
        return self._hash.hexdigest()[:32]

    def add(self, value: Any) -> None:
        kind = type(value)
        if kind in (str, bytes, int, float, complex, bool, type(None)):
            data = value if kind is bytes else (hex(value) if kind is int else ascii(value)).encode()
            self._hash.update(f"{kind.__name__} {len(data)} ".encode())
            self._hash.update(data)
            self.strings.update([value] if kind is str else [])
        elif kind in (tuple, frozenset):
            self._add_all(kind.__name__, *(value if kind is tuple else sorted(value, key=repr)))
        elif kind is CodeType:
            self.names.update(value.co_names, (item for item in value.co_consts if isinstance(item, str)))
            self._add_all(value.co_flags & ~inspect.CO_NESTED, *(getattr(value, part) for part in _OF_CODE))
        elif id(value) in self._seen:
            self._add_all("again", self._seen[id(value)][0])
        else:
            self._seen[id(value)] = len(self._seen), value  # kept, so that its id is not used again
            self._add_all(*self._parts(value))

    def _add_all(self, *values: Any) -> None:
        self._hash.update(f"[{len(values)} ".encode())
        for value in values:
            self.add(value)

    def _parts(self, value: Any) -> list[Any]:
        kind = type(value)
        if kind in (list, set):
            return [kind.__name__, *(value if kind is list else sorted(value, key=repr))]
        if kind is dict:
            return ["dict", *(item for item in value.items() if item[0] not in _NO_MEANING)]
        if is_jitted(value) and self._pickler.travels(value.py_func.__module__):
            return [*reduce_jitted(value), *fixed_signatures(value)]
        if kind is Signature:  # its pickle holds serial numbers that differ between processes
            return [str(value)]
        if isinstance(value, torch.Tensor | np.ndarray):
            self._note_array(value)
        if isinstance(value, torch.Tensor):  # its pickle holds its address
            flat = value.detach().cpu().to_dense().resolve_conj().resolve_neg().flatten()
            data = flat.clone(memory_format=torch.contiguous_format).view(torch.uint8).numpy().tobytes()
            return [kind, str(value.dtype), tuple(value.shape), value.requires_grad, data, vars(value)]
        if isinstance(value, ModuleType):
            self._note_ours(value.__name__, None)
        reduced = self._reduced(value)
        if isinstance(reduced, str):
            module = getattr(value, "__module__", None)
            if self._pickler.travels(module or pickle.whichmodule(value, reduced)):
                raise TypeError(f"cannot pickle {reduced!r}, which is a {kind.__name__}")
            self._note_ours(module or "", reduced.partition(".")[0])
            return [module, reduced]
        if isinstance(value, FunctionType):
            reduced = (*reduced, *map(self._imported, _imports(value.__code__, value.__globals__.get("__package__"))))
        return [tuple(part) if isinstance(part, Iterator) else part for part in reduced]

    def _reduced(self, value: Any) -> Any:
        """As the pickler takes it apart, or its name."""
        reduced = self._pickler.reducer_override(value)
        if reduced is not NotImplemented:
            return reduced
        if isinstance(value, type | FunctionType):
            return value.__qualname__
        reduce = self._pickler.dispatch_table.get(type(value))
        return reduce(value) if reduce else value.__reduce_ex__(4)

    def _note_ours(self, module: str, name: str | None) -> None:
        if module.partition(".")[0] in OUR_PACKAGES:
            self.ours.add((module, name))

    def _note_array(self, array: Any) -> None:
        owner = array
        while isinstance(owner, np.ndarray):
            owner = owner.base
        if isinstance(owner, torch.Tensor) and owner.layout == torch.strided and (simulation := origin_of(owner)):
            self.simulations[id(simulation)] = simulation
        else:
            self.other_numbers += int(np.prod(array.shape))

    def _imported(self, name: str) -> ModuleType | None:
        """The user's module of this name. A library is left for the worker to import."""
        if not self._pickler.travels(name):
            self._note_ours(name, None)
            return None
        with suppress(ImportError):  # it may be a name in a module, or an import that the code can do without
            import_module(name)
        if name in sys.modules and self._pickler.travels(name):
            self.late_imports[name] = sys.modules[name]
        return self.late_imports.get(name)


def _imports(code: CodeType, package: str | None) -> Iterator[str]:
    """The modules that this code may import, each after the packages that hold it."""
    steps, names = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"], []
    for level, taken, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            with suppress(ImportError):
                module = resolve_name("." * level.argval + step.argval, package)
                is_ours = module.partition(".")[0] in OUR_PACKAGES
                names += [module, *(f"{module}.{name}" for name in taken.argval or () if not is_ours)]
    if {"import_module", "__import__"} & set(code.co_names):
        names += [text for text in code.co_consts if isinstance(text, str) and text.replace(".", "").isidentifier()]
    for name in names:
        yield from (name.rsplit(".", depth)[0] for depth in range(name.count("."), -1, -1))
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _imports(inner, package)
