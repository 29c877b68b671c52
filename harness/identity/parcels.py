"""Plug-in files and their sibling modules as one value, which any process can import without their disk."""

import builtins
import hashlib
import importlib
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.abc import MetaPathFinder, SourceLoader
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from harness.identity.sources import RESERVED

PREFIX = "_jpobench_plugins_"


@dataclass(frozen=True)
class Parcel:
    """The plug-ins of one folder. They load into a private package, so their names clash with nothing."""

    folder: str
    files: Mapping[str, bytes]
    """By path, relative to the folder."""

    @cached_property
    def package(self) -> str:
        return PREFIX + hashlib.sha256(repr((self.folder, sorted(self.files.items()))).encode()).hexdigest()[:12]

    def load(self, file: str) -> ModuleType:
        if _FINDER not in sys.meta_path:
            sys.meta_path.insert(0, _FINDER)
        _FINDER.parcels.setdefault(self.package, self)
        return importlib.import_module(f"{self.package}.{_module_name(file)}")

    @cached_property
    def modules(self) -> dict[str, str | None]:
        """The file of each module; None for a package that is only a folder."""
        files = {f"{self.package}.{_module_name(file)}": file for file in self.files}
        packages = {name.rsplit(".", depth)[0] for name in files for depth in range(1, name.count(".") + 1)}
        return {**dict.fromkeys(packages), **files}


def _module_name(file: str) -> str:
    return file.removesuffix(".py").removesuffix("/__init__").replace(".", "-").replace("/", ".")


@dataclass(frozen=True)
class _Loader(SourceLoader):
    parcel: Parcel
    file: str

    def get_filename(self, fullname: str) -> str:
        return str(Path(self.parcel.folder, self.file))

    def get_data(self, path: str) -> bytes:
        return self.parcel.files[self.file]

    def exec_module(self, module: ModuleType) -> None:
        module.__file__ = self.get_filename(module.__name__)
        module.__dict__["__builtins__"] = {**vars(builtins), "__import__": self._import}
        from problems.watching import AT_IMPORT, listening  # only now, since it imports torch

        with listening(AT_IMPORT.setdefault(module.__name__, []).append):
            super().exec_module(module)

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        """`import helper` finds the helper.py that came with this plug-in, and no other's."""
        top, package = name.partition(".")[0], self.parcel.package
        shadows = top in RESERVED or top in sys.stdlib_module_names or self.file == f"{top}.py"
        if level or shadows or f"{package}.{top}" not in self.parcel.modules:
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{package}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{package}.{top}"]


class _Finder(MetaPathFinder):
    def __init__(self) -> None:
        self.parcels: dict[str, Parcel] = {}

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        parcel = self.parcels.get(fullname.partition(".")[0])
        if parcel is None or fullname not in parcel.modules:
            return None
        file = parcel.modules[fullname]
        if file is None:
            return ModuleSpec(fullname, None, is_package=True)
        return ModuleSpec(fullname, _Loader(parcel, file), is_package=file.endswith("/__init__.py"))


_FINDER = _Finder()
