"""Loads a user's methods and problems from Python files."""

import inspect
import os
import re
import traceback
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from harness.errors import InputError
from harness.identity.plugin_bundles import PluginBundle
from harness.identity.sources import SourceReader, plugin_source
from methods.base import Method
from methods.catalog import METHODS
from problems.base import Problem
from problems.catalog import PROBLEMS
from problems.support.registry import Registry


@dataclass(frozen=True)
class Broken:
    """A plug-in file that cannot be loaded."""

    path: Path
    reason: str
    text: bytes
    """The text of the file, and of the helper modules that it may import."""

    def may_define(self, name: str) -> bool:
        return bool(re.search(rf"""\bname\b[^=\n]*=\s*["']{re.escape(name)}["']""".encode(), self.text, re.IGNORECASE))


@dataclass(frozen=True)
class Catalog:
    """The problems and methods that can be asked for by name."""

    problems: Registry[Problem]
    methods: Registry[Method]
    defined: dict[type, tuple[PluginBundle, str, str]]
    """The classes that the plug-ins define, each with its bundle, its file and its name in that file."""
    reader: SourceReader
    broken: tuple[Broken, ...] = ()


def load_plugins(paths: Iterable[str | os.PathLike[str]] = (), *, all_needed: bool = True) -> Catalog:
    """Run these files and register what they define.

    A file that cannot be loaded raises InputError if `all_needed`, and is listed in `Catalog.broken` otherwise.
    """
    files = {Path(path).expanduser().resolve(): os.fspath(path) for path in paths}
    reader, broken = SourceReader(), []
    texts: dict[Path, dict[str, bytes]] = {}
    folders: dict[Path, dict[str, bytes]] = defaultdict(dict)
    for path, shown in files.items():
        if not path.is_file():
            raise InputError(f"{shown}: no such plug-in file")
        if path.suffix != ".py":
            raise InputError(f"{shown}: a plug-in must be a Python file, with a name that ends in .py")
        try:
            texts[path] = _read_with_helpers(path, shown, reader)
            folders[path.parent] |= texts[path]
        except InputError as error:
            # Its imports cannot be followed, so any helper that has been read may be one of them.
            others = files.keys() - {path}
            nearby = (text for file, text in reader.texts.items() if path.parent in file.parents and file not in others)
            broken.append(Broken(path, str(error), b"\n".join(nearby)))
            if all_needed:
                raise
    defined: dict[type, tuple[PluginBundle, str, str]] = {}
    for path in texts:
        bundle = PluginBundle(str(path.parent), folders[path.parent])
        try:
            for name, cls in _load_classes(bundle, path.name, files[path]).items():
                # A plug-in may import a class from another plug-in, which then counts as its file.
                if cls not in defined or bundle.modules[cls.__module__] == path.name:
                    defined[cls] = bundle, path.name, name
        except InputError as error:
            broken.append(Broken(path, str(error), b"\n".join(texts[path].values())))
            if all_needed:
                raise
    problems = PROBLEMS.extended(cls for cls in defined if issubclass(cls, Problem))
    methods = METHODS.extended(cls for cls in defined if issubclass(cls, Method))
    return Catalog(problems, methods, defined, reader, tuple(broken))


def _read_with_helpers(path: Path, shown: str, reader: SourceReader) -> dict[str, bytes]:
    """Read a plug-in and the modules beside it that it imports. `shown` is its path as the user wrote it."""
    try:
        sources = reader.dependencies(plugin_source(path))
    except OSError as error:
        raise InputError(f"{shown}: cannot be read: {error}") from None
    except (SyntaxError, ValueError) as error:
        file = list(reader.texts)[-1]  # files are parsed as they are read, so the last one is at fault
        line = f", line {error.lineno}" if isinstance(error, SyntaxError) and error.lineno else ""
        cause = getattr(error, "msg", error)
        raise InputError(f"{shown if file == path else file}{line}: SyntaxError: {cause}") from None
    return {source.file: reader.text(source) for source in sources if source.beside_plugin}


def _load_classes(bundle: PluginBundle, file: str, shown: str) -> dict[str, type]:
    """Run a plug-in, and return its methods and problems by their names in the file."""
    try:
        module = bundle.load(file)
    except (Exception, SystemExit) as error:
        own = {str(Path(bundle.folder, name)) for name in bundle.files}
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in own]
        where = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
        cause = f"{type(error).__name__}: {error}".replace(f"{bundle.package}.", "")
        raise InputError(f"{shown}: cannot be loaded{where}: {cause}") from error
    found = {}
    for name, cls in vars(module).items():
        if not (isinstance(cls, type) and issubclass(cls, Method | Problem) and cls.__module__ in bundle.modules):
            continue
        # A class that lacks either a name or an implementation is a mistake, unless it is a base class.
        is_named, is_concrete = _has_own_name(cls), not inspect.isabstract(cls)
        is_base = bool(cls.__subclasses__()) or cls.__module__ != module.__name__
        if (is_named and is_concrete) or (not is_base and (is_named or is_concrete)):
            check_class(cls, shown)
            found[name] = cls
    if not found:
        raise InputError(f"{shown}: defines no subclass of methods.Method or problems.Problem with a name")
    return found


def _has_own_name(cls: type) -> bool:
    name = vars(cls).get("name")
    return isinstance(name, str) and bool(name.strip())


def check_class(cls: Any, shown: str) -> None:
    """Raise InputError, with a message that begins with `shown`, unless a user's class can be run as it stands."""
    if not _has_own_name(cls):
        raise InputError(f'{shown}: {cls.__name__} needs a name; add the line name = "..." to the class')
    if inspect.isabstract(cls):
        missing = ", ".join(f"{name}()" for name in sorted(cls.__abstractmethods__))
        raise InputError(f"{shown}: {cls.__name__} must define {missing}")
    # Either of the next two mistakes would silently leave an option at its inherited default.
    own, known = inspect.get_annotations(cls), cls.__dataclass_fields__
    if "__dataclass_fields__" not in vars(cls):
        for name, hint in own.items():
            if "ClassVar" not in str(hint) and (name not in known or name in {f.name for f in fields(cls)}):
                raise InputError(
                    f'{shown}: put @dataclass(frozen=True) above {cls.__name__}, to make "{name}" an option'
                )
    for option in fields(cls):
        if option.name in vars(cls) and option.name not in own:
            kind = type(vars(cls)[option.name]).__name__
            raise InputError(
                f"{shown}: {cls.__name__}.{option.name} has no effect without a type; write "
                f"`{option.name}: {kind} = ...`, in a class with @dataclass(frozen=True)"
            )
    if issubclass(cls, Problem) and not getattr(cls, "parameters", None):
        raise InputError(f"{shown}: {cls.__name__} needs `parameters`, a tuple of problems.Parameter")
