"""Finds the source files that a class depends on by reading their imports. No code is run."""

import ast
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path

from harness.identity import syntax

OUR_PACKAGES = ("analysis", "harness", "jpobench", "methods", "problems")
OUR_ROOT = Path(__file__).resolve().parents[2]
PLUGIN_API = frozenset({"jpobench", "methods", "problems"})
"""The packages that plug-ins are written against. No file beside a plug-in can shadow them."""
IN_MEMORY = "memory:"
"""The prefix of the origin of a class that was given as a Python object."""
CATALOGS = ("problems.catalog", "methods.catalog")
"""Each maps built-in names to "module:Class" in its first dict literal, which is read without importing it."""


@dataclass(frozen=True)
class Source:
    """A Python file, with the folder that its module's name is relative to."""

    root: Path
    file: str = ""
    beside_plugin: bool = False
    """Whether `root` is the folder of a plug-in, and not an entry of the import path."""

    @property
    def is_ours(self) -> bool:
        return self.root == OUR_ROOT and not self.beside_plugin and package_of(self.file) in OUR_PACKAGES

    def find(self, *names: str) -> "Source | None":
        """Return the module whose dotted name has these components, if it exists under the same root."""
        for file in ("/".join([*names, "__init__.py"]), "/".join(names) + ".py"):
            if names and (self.root / file).is_file():
                return replace(self, file=file)
        return None


class SourceReader:
    """Reads each file once, so that the code that is hashed is the code that runs, even if it is edited meanwhile."""

    def __init__(self) -> None:
        self.texts: dict[Path, bytes] = {}

    def text(self, source: Source) -> bytes:
        path = source.root / source.file
        if path not in self.texts:
            self.texts[path] = path.read_bytes()
        return self.texts[path]

    def tree(self, source: Source, class_name: str = "") -> ast.Module:
        """Parse a file. With a class name, leave out the file's other methods and problems."""
        return _parse(self.text(source), class_name)

    def add_in_memory(self, title: str, text: str) -> str:
        """Register a text as the source of a class that has no file, and return the class's origin."""
        origin = f"{IN_MEMORY}{len(self.texts)}/{title}"  # the count makes it unique
        self.texts[Path(origin)] = text.encode()
        return origin

    def catalog(self, module: str) -> dict[str, str]:
        """Return the names in one of `CATALOGS`, each with its "module:Class"."""
        tables = (node for node in ast.walk(self.tree(our_source(module))) if isinstance(node, ast.Dict))
        return ast.literal_eval(next(tables))

    def digests(self, origin: str, class_name: str = "", options: str = "") -> dict[str, str]:
        """Return the digest of each file that a class depends on. The key of a user's own file is "file:Class".

        `origin` is a module, the absolute path of a plug-in, or a result of `add_in_memory`. `options` is the
        class's options as JSON, which may name a built-in method or problem.
        """
        path, is_in_memory = Path(origin), origin.startswith(IN_MEMORY)
        if is_in_memory and path not in self.texts:
            raise FileNotFoundError("it was given to harness.run as a Python object")
        start = plugin_source(path) if is_in_memory or path.is_absolute() else find_source(origin)
        if start is None:
            raise FileNotFoundError(f"the source of {origin} cannot be found")
        if start.is_ours:
            class_name = ""
        return {
            f"{source.file}:{class_name}" if class_name and source == start else source.file: _digest(tree)
            for source, tree in self.dependencies(start, class_name, options).items()
        }

    def digest(self, file: str, class_name: str = "") -> str | None:
        """Return the digest of one file on the import path, or None if there is no such file."""
        source = find_source(file.removesuffix(".py").removesuffix("/__init__").replace("/", "."))
        return None if source is None else _digest(self.tree(source, class_name))

    def dependencies(self, start: Source, class_name: str = "", options: str = "") -> dict[Source, ast.Module]:
        """Parse a file and all that it depends on, directly or indirectly."""
        trees: dict[Source, ast.Module] = {}
        pending = [start]
        while pending:
            source = pending.pop()
            if source not in trees:
                trees[source] = self.tree(source, class_name if source == start else "")
                pending += (file for entry in _imports(trees[source]) for file in self._resolve(source, entry, start))
            # Once the imports are exhausted, the built-ins that the user names in strings are followed too.
            if not pending and not start.is_ours:
                pending = [file for file in self._looked_up_by_name(trees, options) if file not in trees]
        return trees

    def _looked_up_by_name(self, trees: Mapping[Source, ast.Module], options: str) -> list[Source]:
        """Return the files behind calls such as `methods.get("jpo")` and `methods.solve`, which no import shows."""
        words = set(options.casefold().split('"'))  # every string of the JSON, and harmless punctuation
        for source, tree in trees.items():
            if not source.is_ours or "/fitting/" in source.file:  # `solve` names its default method
                words.update(text.casefold() for text in syntax.string_literals(tree))
        tables = (self.catalog(module) for module in CATALOGS if our_source(module) in trees)
        return [our_source(path.split(":")[0]) for table in tables for name, path in table.items() if name in words]

    def _resolve(self, importer: Source, entry: syntax.Import, start: Source) -> Iterator[Source]:
        """Yield the files that one import adds to the dependencies of `start`."""
        package: Source | None = importer
        names = list(filter(None, entry.module.split(".")))
        if entry.level:
            names = [*importer.file.split("/")[: -entry.level], *names]
        elif names and not _is_sibling(importer, names[0]):
            package = _tracked_package(names[0], importer, start)
        if package is None:
            return
        module = package.find(*names)
        submodule = package.find(*names, entry.name) if entry.name else None
        if not package.is_ours:
            parents = (package.find(*names[:depth]) for depth in range(1, len(names)))
            yield from filter(None, (*parents, module, submodule))
        elif submodule:
            yield submodule
        elif module and (exports := self._reexports(module)):
            # `from methods import Method` depends on methods/base.py, and not on all that the package offers.
            for export in exports:
                if entry.name in (export.alias, "*", None):
                    yield from self._resolve(module, export, start)
        elif module:
            yield module

    def _reexports(self, module: Source) -> list[syntax.Import]:
        """If the module only re-exports names, return those of its imports that can affect a result."""
        tree = self.tree(module)
        is_facade = module.file.endswith("__init__.py") and syntax.only_reexports(tree)
        if is_facade or package_of(module.file) == "jpobench":
            return [entry for entry in _imports(tree) if entry.level or entry.module.partition(".")[0] in PLUGIN_API]
        return []


def package_of(file: str) -> str:
    return file.removesuffix(".py").partition("/")[0]


def plugin_source(path: Path) -> Source:
    return Source(path.parent, path.name, beside_plugin=True)


def our_source(module: str) -> Source:
    return Source(OUR_ROOT, module.replace(".", "/") + ".py")


def find_source(module: str) -> Source | None:
    """Find a module on the import path without importing it."""
    names = module.split(".")
    root = _root_of(names[0])
    return None if root is None else Source(root).find(*names)


def can_shadow(name: str, importing_file: str) -> bool:
    """Tell whether a file beside a plug-in may take this top-level name. A file cma.py may import the package cma."""
    return name not in PLUGIN_API and name not in sys.stdlib_module_names and importing_file != f"{name}.py"


def is_user_package(package: str) -> bool:
    """Tell whether a top-level package can be found, and is neither ours nor a library."""
    if package in OUR_PACKAGES or package in sys.stdlib_module_names:
        return False
    root = _root_of(package)
    return root is not None and not _holds_libraries(root)


def _is_sibling(importer: Source, name: str) -> bool:
    """Tell whether `import name` in a plug-in, or in one of its helpers, means a file beside the plug-in."""
    if not importer.beside_plugin or not can_shadow(name, importer.file):
        return False
    return bool(importer.find(name)) or ((importer.root / name).is_dir() and _root_of(name) is None)


def _tracked_package(package: str, importer: Source, start: Source) -> Source | None:
    """Locate a top-level package if its source counts. A library's does not, unless it defines the class."""
    if package in OUR_PACKAGES:
        # A script may use harness and analysis to run its own sweep, which changes no result.
        is_tracked = importer.is_ours or package in PLUGIN_API
    else:
        defines_start = not start.beside_plugin and package == package_of(start.file)
        is_tracked = not importer.is_ours and (defines_start or is_user_package(package))
    root = _root_of(package) if is_tracked else None
    return None if root is None else Source(root, f"{package}/__init__.py")  # that file need not exist


def _root_of(package: str) -> Path | None:
    if package in OUR_PACKAGES:
        return OUR_ROOT
    try:
        spec = find_spec(package)
    except (ImportError, ValueError):
        return None
    places = [] if spec is None else [*(spec.submodule_search_locations or []), spec.origin]
    return Path(places[0]).parent.resolve() if places and places[0] else None


@lru_cache(maxsize=64)
def _holds_libraries(root: Path) -> bool:
    libraries = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    # Environment modules and layered environments put other installations on the path.
    is_installation = root.name in ("site-packages", "dist-packages")
    return is_installation or any(root.is_relative_to(Path(folder).resolve()) for folder in libraries)


@lru_cache(maxsize=512)
def _parse(text: bytes, class_name: str) -> ast.Module:
    return syntax.without_other_classes(_parse(text, ""), class_name) if class_name else ast.parse(text)


@lru_cache(maxsize=512)
def _imports(tree: ast.Module) -> list[syntax.Import]:
    return list(syntax.imports(tree, PLUGIN_API))


_digest = lru_cache(maxsize=512)(syntax.digest)
