"""The source files that a class depends on, found by reading imports. No code is run."""

import ast
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path

from harness.identity import syntax

OUR_PACKAGES = ("analysis", "harness", "methods", "problems")
OUR_ROOT = Path(__file__).resolve().parents[2]
RESERVED = frozenset({"methods", "problems"})
"""In a plug-in these always mean our packages, whatever lies beside it."""

IN_MEMORY = "memory:"
"""Begins the origin of a class that was given as a Python object."""

CATALOGS = ("problems.catalog", "methods.catalog")


@dataclass(frozen=True)
class Source:
    root: Path
    """The folder that the module's name is relative to."""
    file: str
    beside_plugin: bool = False

    @property
    def is_ours(self) -> bool:
        return self.root == OUR_ROOT and not self.beside_plugin and self.file.split("/")[0] in OUR_PACKAGES


@dataclass(eq=False)
class Reader:
    """Reads each file once, so that what is fingerprinted is what runs, even if it is edited meanwhile."""

    texts: dict[Path, bytes] = field(default_factory=dict)

    def text(self, source: Source) -> bytes:
        path = source.root / source.file
        if path not in self.texts:
            self.texts[path] = path.read_bytes()
        return self.texts[path]

    def hold(self, title: str, text: str) -> str:
        """Let this text count as the source of a class that has none, and give its origin."""
        origin = f"{IN_MEMORY}{len(self.texts)}/{title}"
        self.texts[Path(origin)] = text.encode()
        return origin

    def tree(self, source: Source) -> ast.Module:
        return _parsed(self.text(source))

    def catalog(self, module: str) -> dict[str, str]:
        """The names in one of CATALOGS, each with its "module:Class"."""
        tables = (node for node in ast.walk(self.tree(_ours(module))) if isinstance(node, ast.Dict))
        return ast.literal_eval(next(tables))

    def digests(self, origin: str, class_name: str = "", options: str = "") -> dict[str, str]:
        """File to digest, for a class in a module or in a plug-in file (given by its absolute path)."""
        path, is_held = Path(origin), origin.startswith(IN_MEMORY)
        if is_held and path not in self.texts:
            raise FileNotFoundError("it was given to harness.run as a Python object")
        start = plugin_source(path) if is_held or path.is_absolute() else installed(origin)
        if start is None:
            raise FileNotFoundError(f"the source of {origin} cannot be found")
        keep = "" if start.is_ours else class_name
        return {
            f"{source.file}:{keep}" if keep and source == start else source.file: _digest(tree)
            for source, tree in self.closure(start, keep, options).items()
        }

    def digest(self, file: str, class_name: str = "") -> str | None:
        """Of one installed file, as `digests` names it; None if there is no such file."""
        source = installed(file.removesuffix(".py").removesuffix("/__init__").replace("/", "."))
        return None if source is None else _digest(_parsed(self.text(source), class_name))

    def closure(self, start: Source, keep: str = "", options: str = "") -> dict[Source, ast.Module]:
        trees = {start: _parsed(self.text(start), keep)}
        pending = [start]
        while pending:
            source = pending.pop()
            found = [file for entry in _imports(trees[source]) for file in self._targets(source, entry, start)]
            if not (start.is_ours or pending or set(found) - trees.keys()):
                found = self._asked_for_by_name(trees, options)
            for target in found:
                if target not in trees:
                    trees[target] = self.tree(target)
                    pending.append(target)
        return trees

    def _asked_for_by_name(self, trees: Mapping[Source, ast.Module], options: str) -> list[Source]:
        """The modules behind a plug-in's `methods.get("jpo")` or `methods.solve`, which no import shows."""
        asking = (tree for source, tree in trees.items() if not source.is_ours or "/fitting/" in source.file)
        words = {word.casefold() for word in options.split('"') + [w for tree in asking for w in syntax.strings(tree)]}
        tables = (self.catalog(module) for module in CATALOGS if _ours(module) in trees)
        return [_ours(path.partition(":")[0]) for table in tables for name, path in table.items() if name in words]

    def _targets(self, importer: Source, entry: syntax.Import, start: Source) -> Iterator[Source]:
        if entry.level:
            parts = [*importer.file.split("/")[: -entry.level], *filter(None, entry.module.split("."))]
            home: Source | None = importer
        else:
            parts = entry.module.split(".")
            home = importer if is_sibling(importer, parts[0]) else _home(parts[0], importer, start)
        # A script may run its own sweep and read the results, which changes no number.
        if home is None or (home.is_ours and not importer.is_ours and parts[0] not in RESERVED):
            return
        module = _module(home, parts)
        submodule = _module(home, [*parts, entry.name]) if entry.name else None
        if not home.is_ours:
            packages = (_module(home, parts[:depth]) for depth in range(1, len(parts)))
            yield from filter(None, (*packages, module, submodule))
        elif submodule:
            yield submodule
        elif module:
            # `from methods import Method` depends on methods/base.py, not on all that the package offers.
            tree = self.tree(module)
            offers = [offer for offer in _imports(tree) if entry.name and offer.bound == entry.name]
            if offers and module.file.endswith("__init__.py") and syntax.only_reexports(tree):
                yield from self._targets(module, offers[0], start)
            else:
                yield module


def plugin_source(path: Path) -> Source:
    return Source(path.parent, path.name, beside_plugin=True)


def is_sibling(importer: Source, name: str) -> bool:
    """Whether `import name` in a plug-in, or in one of its helpers, means a file beside the plug-in."""
    if not importer.beside_plugin or name in RESERVED or name in sys.stdlib_module_names:
        return False
    if importer.file == f"{name}.py":
        return False  # cma.py wraps the package cma
    return bool(_module(importer, [name])) or ((importer.root / name).is_dir() and _location(name) is None)


def _module(home: Source, parts: list[str]) -> Source | None:
    for file in ("/".join([*parts, "__init__.py"]), "/".join(parts) + ".py"):
        if parts and (home.root / file).is_file():
            return Source(home.root, file, home.beside_plugin)
    return None


def _home(package: str, importer: Source, start: Source) -> Source | None:
    """Where a top-level package lives, unless it is a library: their versions are recorded instead."""
    if package in OUR_PACKAGES:
        return Source(OUR_ROOT, f"{package}/__init__.py")
    if importer.is_ours or package in sys.stdlib_module_names or (root := _location(package)) is None:
        return None
    offers_start = not start.beside_plugin and start.file.removesuffix(".py").split("/")[0] == package
    return Source(root, f"{package}/__init__.py") if offers_start or not _holds_libraries(root) else None


def is_users(package: str) -> bool:
    """Whether a top-level package can be found, and is neither ours nor a library."""
    if package in OUR_PACKAGES or package in sys.stdlib_module_names:
        return False
    root = _location(package)
    return root is not None and not _holds_libraries(root)


@lru_cache(maxsize=64)
def _holds_libraries(root: Path) -> bool:
    libraries = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    # Environment modules and layered environments put other installations on the path.
    is_installation = root.name in ("site-packages", "dist-packages")
    return is_installation or any(root.is_relative_to(Path(folder).resolve()) for folder in libraries)


def _location(package: str) -> Path | None:
    try:
        spec = find_spec(package)
    except (ImportError, ValueError):
        return None
    places = [] if spec is None else [*(spec.submodule_search_locations or []), spec.origin]
    return Path(places[0]).parent.resolve() if places and places[0] else None


def _ours(module: str) -> Source:
    return Source(OUR_ROOT, module.replace(".", "/") + ".py")


def installed(module: str) -> Source | None:
    parts = module.split(".")
    root = OUR_ROOT if parts[0] in OUR_PACKAGES else _location(parts[0])
    return None if root is None else _module(Source(root, ""), parts)


@lru_cache(maxsize=512)
def _parsed(text: bytes, keep: str = "") -> ast.Module:
    return syntax.without_other_classes(_parsed(text), keep) if keep else ast.parse(text)


_digest = lru_cache(maxsize=512)(syntax.digest)


@lru_cache(maxsize=512)
def _imports(tree: ast.Module) -> list[syntax.Import]:
    return list(syntax.imports(tree, RESERVED))
