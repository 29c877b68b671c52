"""Loading a user's methods and problems from Python files."""

import inspect
import os
import re
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from types import ModuleType
from typing import Any

from harness.errors import InputError
from harness.identity.parcels import Parcel
from harness.identity.sources import Reader, plugin_source
from methods.base import Method
from methods.catalog import METHODS
from problems.base import Problem
from problems.catalog import PROBLEMS
from problems.registry import Registry


@dataclass(frozen=True)
class Broken:
    """A plug-in file that cannot be used."""

    path: Path
    reason: str
    text: bytes
    """With that of the modules beside it that it imports."""

    def may_define(self, name: str) -> bool:
        return bool(re.search(rf"""\bname\b[^=\n]*=\s*["']{re.escape(name)}["']""".encode(), self.text, re.IGNORECASE))


@dataclass(frozen=True)
class Catalog:
    """All that can be asked for by name."""

    problems: Registry[Problem]
    methods: Registry[Method]
    defined: tuple[type, ...]
    """The problems and methods that the plug-in files define."""
    homes: dict[type, tuple[Parcel, str, str]]
    """For each of `defined`: its parcel, its file and its name in that file."""
    reader: Reader
    broken: tuple[Broken, ...] = ()


def load_plugins(paths: Iterable[str | os.PathLike[str]] = (), *, all_needed: bool = True) -> Catalog:
    """Run these files and register what they define. Raises InputError if one that is needed cannot be used."""
    files = {Path(path).expanduser().resolve(): os.fspath(path) for path in paths}
    reader, broken = Reader(), []
    texts: dict[Path, dict[str, bytes]] = {}

    @contextmanager
    def tolerated(path: Path) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if all_needed:
                raise
            # Where its imports could not be followed, any helper that was read may be one of them.
            others = files.keys() - {path}
            nearby = (text for file, text in reader.texts.items() if path.parent in file.parents and file not in others)
            broken.append(Broken(path, str(error), b"\n".join(texts[path].values() if path in texts else nearby)))

    for path, shown in files.items():
        if not path.is_file():
            raise InputError(f"{shown}: no such plug-in file")
        if path.suffix != ".py":
            raise InputError(f"{shown}: a plug-in must be a Python file, with a name that ends in .py")
        with tolerated(path):
            texts[path] = _texts(path, shown, reader)
    folders: dict[Path, dict[str, bytes]] = {}
    for path, beside in texts.items():
        folders.setdefault(path.parent, {}).update(beside)
    homes: dict[type, tuple[Parcel, str, str]] = {}
    for path in list(texts):
        parcel = Parcel(str(path.parent), folders[path.parent])
        with tolerated(path):
            for attribute, cls in _classes(module := _loaded(parcel, path, files[path]), parcel, files[path]).items():
                if cls not in homes or cls.__module__ == module.__name__:
                    homes[cls] = parcel, path.name, attribute
    return Catalog(
        problems=PROBLEMS.extended(cls for cls in homes if issubclass(cls, Problem)),
        methods=METHODS.extended(cls for cls in homes if issubclass(cls, Method)),
        defined=tuple(homes),
        homes=homes,
        reader=reader,
        broken=tuple(broken),
    )


def _texts(path: Path, shown: str, reader: Reader) -> dict[str, bytes]:
    """Of a plug-in, and of the modules beside it that it imports."""
    try:
        sources = reader.closure(plugin_source(path))
    except OSError as error:
        raise InputError(f"{shown}: cannot be read: {error}") from None
    except (SyntaxError, ValueError) as error:
        # Files are parsed as they are read, so the last one is at fault.
        culprit = list(reader.texts)[-1]
        line = f", line {error.lineno}" if isinstance(error, SyntaxError) and error.lineno else ""
        cause = getattr(error, "msg", error)
        raise InputError(f"{shown if culprit == path else culprit}{line}: SyntaxError: {cause}") from None
    return {source.file: reader.text(source) for source in sources if source.beside_plugin}


def _loaded(parcel: Parcel, path: Path, shown: str) -> ModuleType:
    try:
        return parcel.load(path.name)
    except (Exception, SystemExit) as error:
        raise InputError(_load_failure(error, parcel, shown)) from error


def _load_failure(error: BaseException, parcel: Parcel, shown: str) -> str:
    own = {str(Path(parcel.folder, file)) for file in parcel.files}
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in own]
    where = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    cause = f"{type(error).__name__}: {error}".replace(f"{parcel.package}.", "")
    return f"{shown}: cannot be loaded{where}: {cause}"


def _classes(module: ModuleType, parcel: Parcel, shown: str) -> dict[str, type]:
    """The classes that have a `name` of their own. The others are bases, or mistakes if nothing uses them."""
    candidates = {
        attribute: value
        for attribute, value in vars(module).items()
        if isinstance(value, type)
        and issubclass(value, Method | Problem)
        and value.__module__.startswith(parcel.package)
    }
    found = {}
    for attribute, cls in candidates.items():
        named, is_abstract = _is_named(cls), inspect.isabstract(cls)
        is_base = bool(cls.__subclasses__()) or cls.__module__ != module.__name__
        if (named and not is_abstract) or (not is_base and (named or not is_abstract)):
            check_class(cls, shown)
            found[attribute] = cls
    if not found:
        raise InputError(f"{shown}: defines no subclass of methods.Method or problems.Problem with a name")
    return found


def _is_named(cls: type) -> bool:
    name = vars(cls).get("name")
    return isinstance(name, str) and bool(name.strip())


def check_class(cls: Any, shown: str) -> None:
    """Raise InputError unless a user's class can be run as it stands."""
    if not _is_named(cls):
        raise InputError(f'{shown}: {cls.__name__} needs a name; add the line name = "..." to the class')
    if inspect.isabstract(cls):
        lacking = ", ".join(f"{name}()" for name in sorted(cls.__abstractmethods__))
        raise InputError(f"{shown}: {cls.__name__} must define {lacking}")
    # Either slip would leave an option silently at its inherited default.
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
