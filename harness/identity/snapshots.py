"""Snapshots: pickled copies of a problem or a method that was given as a Python object, with all that it uses.

Cells run on the snapshot even in the driver's process, so the code that is hashed is the code that runs.
"""

import inspect
import pickle
import sys
from collections.abc import Iterator, MutableMapping
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from io import BytesIO
from typing import Any

from harness.identity.sources import CATALOGS, SourceReader, find_source

_load_once = lru_cache(maxsize=32)(pickle.loads)


@dataclass(frozen=True)
class Snapshot:
    pickled: bytes = field(repr=False)
    stub: str
    """Generated source that stands in for the object's file: its hash, and an import of each jpobench name it uses."""
    untraced_elements: int
    """The total size of the arrays in the object, except those that are known to come from a simulation."""

    @contextmanager
    def opened(self, fresh_copy: bool) -> Iterator[Any]:
        """Unpickle the object. Unless `fresh_copy`, this gives the same copy as the last time.

        Within the block, its modules can be imported, and the simulations behind its arrays count against the budget.
        """
        from problems.support.tracing import AT_IMPORT  # here, because it imports torch

        instance, modules, simulations = (pickle.loads if fresh_copy else _load_once)(self.pickled)
        to_charge = {type(instance).__module__: simulations} if simulations else {}
        with _temporary_entries(sys.modules, modules), _temporary_entries(AT_IMPORT, to_charge):
            yield instance


@contextmanager
def _temporary_entries(table: MutableMapping[str, Any], entries: dict[str, Any]) -> Iterator[None]:
    before = {key: table[key] for key in entries if key in table}
    table.update(entries)
    try:
        yield
    finally:
        for key in entries:
            table.pop(key, None)
        table.update(before)


def is_literal(value: Any) -> bool:
    """Tell whether an option's value is fully described by its JSON."""
    if type(value) in (tuple, list):
        return all(map(is_literal, value))
    return type(value) in (bool, int, float, str, type(None))


def take_snapshot(instance: Any, reader: SourceReader) -> Snapshot:
    """Pickle and hash a problem or a method. Raises whatever pickling raises."""
    from harness.identity.by_value import Pickler  # here, because these import torch
    from harness.identity.object_digest import ObjectDigest
    from problems.support.options import options_of

    cls, instance = type(instance), copy(instance)
    for name in list(vars(instance)):
        if isinstance(inspect.getattr_static(cls, name, None), cached_property):
            del vars(instance)[name]  # it may date from before an edit
    # Literal options are compared one by one, so that a stale cell can name the option that has changed.
    options = options_of(instance)
    literals = {name for name, value in options.items() if is_literal(value)}
    state = {name: value for name, value in (vars(instance) | options).items() if name not in literals}
    buffer = BytesIO()
    with ExitStack() as cleanup:
        pickler = Pickler(buffer, cls.__module__.partition(".")[0], cleanup)
        digest = ObjectDigest(pickler)
        digest.add((cls, state))
        simulations = list(digest.simulations.values())
        digest.add([(each.problem.name, each.calls, each.with_gradient, each.seed) for each in simulations])
        pickler.dump((instance, digest.late_imports, simulations))
    pickle.loads(buffer.getvalue())  # so that an object that cannot be loaded is refused before any cell runs

    imports: set[str] = set()
    for module, name in digest.our_names:
        imports.update([f"from {module} import {name}"] if name else _import_lines(module, digest.code_names))
    built_in = {name for catalog in CATALOGS for name in reader.catalog(catalog)}
    # As string literals in the stub, these names make SourceReader add their files.
    mentioned = sorted(built_in & {text.casefold() for text in digest.strings})
    stub = "\n".join([*sorted(imports), f"CONTENTS = {[digest.hexdigest(), *mentioned]}"])
    return Snapshot(buffer.getvalue(), stub, digest.untraced_elements)


def _import_lines(module: str, used_names: set[str]) -> Iterator[str]:
    """Yield `import *` for a module. For a package, yield imports of its exports and submodules in `used_names`."""
    source = find_source(module)
    if source and not source.file.endswith("/__init__.py"):
        yield f"from {module} import *"
    elif source:
        exported = used_names.intersection(getattr(sys.modules.get(module), "__all__", ()))
        yield from (f"from {module} import {name}" for name in exported)
        for name in filter(str.isidentifier, used_names - {"__init__"}):
            yield from _import_lines(f"{module}.{name[:100]}", used_names)  # a longer name is too long for a file
