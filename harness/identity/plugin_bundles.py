"""Plug-in bundles: the text of plug-ins and their helper modules, which any process can import without their disk."""

import builtins
import hashlib
import importlib
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.abc import SourceLoader
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from harness.identity.sources import can_shadow


@dataclass(frozen=True, eq=False)
class PluginBundle:
    """The plug-ins of one folder, and the import finder for them. They load into a package of their own."""

    folder: str
    files: Mapping[str, bytes]
    """The text of each file, by its path relative to the folder."""

    @cached_property
    def package(self) -> str:
        """The name of that package. It depends on the text, so an edited plug-in is imported again."""
        contents = repr((self.folder, sorted(self.files.items())))
        return f"_jpobench_plugins_{hashlib.sha256(contents.encode()).hexdigest()[:12]}"

    @cached_property
    def modules(self) -> dict[str, str | None]:
        """The file of each module, or None for a namespace package."""
        files = {self._module_name(file): file for file in self.files}
        packages = {name.rsplit(".", depth)[0] for name in files for depth in range(1, name.count(".") + 1)}
        return {**dict.fromkeys(packages), **files}

    def load(self, file: str) -> ModuleType:
        if self.package not in sys.modules:
            sys.meta_path.insert(0, self)
        return importlib.import_module(self._module_name(file))

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if file := self.modules.get(name):
            return ModuleSpec(name, _Loader(self, file), is_package=file.endswith("/__init__.py"))
        return ModuleSpec(name, None, is_package=True) if name in self.modules else None

    def _module_name(self, file: str) -> str:
        name = file.removesuffix(".py").removesuffix("/__init__").replace(".", "-").replace("/", ".")
        return f"{self.package}.{name}"


@dataclass(frozen=True)
class _Loader(SourceLoader):
    bundle: PluginBundle
    file: str

    def get_filename(self, fullname: str) -> str:
        return str(Path(self.bundle.folder, self.file))

    def get_data(self, path: str) -> bytes:
        return self.bundle.files[self.file]

    def exec_module(self, module: ModuleType) -> None:
        from problems.support.tracing import AT_IMPORT, tracing  # here, because it imports torch

        module.__file__ = self.get_filename(module.__name__)
        module.__dict__["__builtins__"] = {**vars(builtins), "__import__": self._import}
        with tracing(AT_IMPORT.setdefault(module.__name__, []).append):
            super().exec_module(module)

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        """Import as usual, except that `import helper` finds the helper.py of this bundle."""
        top, package = name.partition(".")[0], self.bundle.package
        if level or not can_shadow(top, self.file) or f"{package}.{top}" not in self.bundle.modules:
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{package}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{package}.{top}"]
