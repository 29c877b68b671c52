"""A problem or a method that was given as a Python object, frozen with all that it uses.

Its cells run on a copy, in this process or another, so what is fingerprinted is what runs.
"""

import inspect
import pickle
import sys
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from io import BytesIO
from typing import TYPE_CHECKING, Any

from harness.identity.sources import CATALOGS, Reader, installed

if TYPE_CHECKING:  # these import torch
    from harness.identity.contents import Contents


@dataclass(frozen=True)
class Snapshot:
    pickled: bytes = field(repr=False)
    stand_in: str
    """Python source that counts as the object's: its digest, and what it uses of jpobench."""
    unexplained_numbers: int
    """The size of the arrays that it holds, but for those known to come from a simulation."""

    @contextmanager
    def opened(self, afresh: bool) -> Iterator[Any]:
        """The copy. Within the block it has its own modules, and owes the simulations that it holds.

        `afresh`, it knows nothing of what earlier cells did to their copies.
        """
        from problems.watching import AT_IMPORT

        configured, modules, simulations = (pickle.loads if afresh else _loaded)(self.pickled)
        owed = {type(configured).__module__: simulations} if simulations else {}
        with _updated(sys.modules, modules), _updated(AT_IMPORT, owed):
            yield configured


_loaded = lru_cache(maxsize=32)(pickle.loads)


@contextmanager
def _updated(table: MutableMapping[str, Any], entries: dict[str, Any]) -> Iterator[None]:
    before = {key: table[key] for key in entries if key in table}
    table.update(entries)
    try:
        yield
    finally:
        for key in entries:
            table.pop(key, None)
        table.update(before)


def is_plain(value: Any) -> bool:
    """Whether the column of options says all about this value."""
    if type(value) in (tuple, list):
        return all(map(is_plain, value))
    return type(value) in (bool, int, float, str, type(None))


def take_snapshot(configured: Any, reader: Reader) -> Snapshot:
    """Raises whatever pickling raises."""
    from harness.identity.by_value import pickler
    from harness.identity.contents import Contents
    from problems.options import options_of

    cls, bare, file = type(configured), copy(configured), BytesIO()
    for name in list(vars(bare)):
        if isinstance(inspect.getattr_static(cls, name, None), cached_property):
            del vars(bare)[name]  # it may date from before an edit
    options = options_of(bare)
    state = {name: value for name, value in (vars(bare) | options).items() if not (name in options and is_plain(value))}
    with pickler(file, cls.__module__.partition(".")[0]) as by_value:
        contents = Contents(by_value)
        contents.add((cls, state))
        simulations = list(contents.simulations.values())
        contents.add([(simulation.problem.name, *simulation[1:]) for simulation in simulations])
        by_value.dump((bare, contents.late_imports, simulations))
    pickle.loads(file.getvalue())  # here, so that a failure is bad input and not a failure of every cell
    return Snapshot(file.getvalue(), _stand_in(contents, reader), contents.other_numbers)


def _stand_in(contents: "Contents", reader: Reader) -> str:
    imports = {
        line
        for module, name in contents.ours
        for line in ([f"from {module} import {name}"] if name else _uses_of(module, contents.names))
    }
    asked_for = {word.casefold() for word in contents.strings} & {n for c in CATALOGS for n in reader.catalog(c)}
    return "\n".join([*sorted(imports), f"CONTENTS = {[contents.digest, *sorted(asked_for)]}"])


def _uses_of(module: str, names: set[str]) -> Iterator[str]:
    """Of a package, only what the code names."""
    source = installed(module)
    if source and not source.file.endswith("/__init__.py"):
        yield f"from {module} import *"
    elif source:
        offered = names.intersection(getattr(sys.modules.get(module), "__all__", ()))
        yield from (f"from {module} import {name}" for name in offered)
        for name in filter(str.isidentifier, names - {"__init__"}):
            yield from _uses_of(f"{module}.{name[:100]}", names)
