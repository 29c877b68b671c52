"""The columns that say what a cell is: canonical options, source digests, versions and fingerprints."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Collection, Mapping
from enum import Enum
from typing import Any

from pydantic import BaseModel

from harness.identity.built_in import MEASURING_MODULE, parts
from harness.identity.sources import IN_MEMORY, OUR_PACKAGES, Reader

_PROBLEM_INTERFACE = [f"problems/{name}.py" for name in ("base", "seeds", "watching", "options", "registry", "catalog")]


def plain(value: Any) -> Any:
    """An option's value as JSON holds it, the same in every process."""
    if isinstance(value, Enum):
        return plain(value.value)
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted((plain(item) for item in value), key=to_json)
    if isinstance(value, BaseModel):
        return plain(dict(value))
    if hasattr(value, "__qualname__"):
        return value.__qualname__  # a function or a class: its code counts among the sources
    if dataclasses.is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if " at 0x" in repr(value):
        return {type(value).__qualname__: plain(getattr(value, "__dict__", {}))}
    return repr(value)


def to_json(value: Any) -> str:
    return json.dumps(value, sort_keys=True)


def fingerprint(*parts: Any) -> str:
    return hashlib.sha256(to_json(parts).encode()).hexdigest()[:32]


def options_column(configured: Any) -> str:
    return to_json({f.name: plain(getattr(configured, f.name)) for f in dataclasses.fields(configured) if f.init})


def problem_columns(problem: Any) -> dict[str, Any]:
    return {"problem_version": problem.version, "problem_options": options_column(problem)}


def at_defaults(configured: Any) -> list[str]:
    """The options of a problem or a method that have their default values."""

    def default(field: dataclasses.Field[Any]) -> Any:
        return field.default if field.default_factory is dataclasses.MISSING else field.default_factory()

    options = (field for field in dataclasses.fields(configured) if field.init)
    return [field.name for field in options if plain(default(field)) == plain(getattr(configured, field.name))]


def versions_behind(files: Collection[str], reader: Reader) -> dict[str, int]:
    return {name: part.version for name, part in parts(reader).items() if part.file in files}


def fingerprinted(
    settings: Mapping[str, Any], origins: Mapping[str, list[str]], defaults: Mapping[str, list[str]], reader: Reader
) -> dict[str, Any]:
    """These columns of `cells`, with `sources`, `identity` and both fingerprints as the source files are now."""
    sides, identity = {}, {}
    for kind, (origin, class_name) in origins.items():
        part = parts(reader).get(settings[f"{kind}_name"]) if origin.partition(".")[0] in OUR_PACKAGES else None
        # A recorded origin may be where an earlier release kept the class.
        sides[kind] = reader.digests(part.module if part else origin, class_name, settings[f"{kind}_options"])
        identity[kind] = {"built_in": bool(part), "defaults": defaults.get(kind, [])}
        identity[kind] |= {"in_memory": True} if origin.startswith(IN_MEMORY) else {}
    sides["method"] |= reader.digests(MEASURING_MODULE)
    # Every method imports the problems' interface, but what that does shows in a problem's behaviour.
    for file in filter(sides["method"].__contains__, _PROBLEM_INTERFACE):
        del sides["method"][file]
    for kind, files in sides.items():
        identity[kind] |= {"files": files, "versions": versions_behind(files, reader)}
    problem = fingerprint(*(settings[f"problem_{key}"] for key in ("name", "version", "options")), sides["problem"])
    cell = fingerprint(
        problem, *(settings[key] for key in ("method_name", "method_options", "budget")), sides["method"]
    )
    columns = {"sources": to_json(sides["problem"] | sides["method"]), "identity": to_json(identity)}
    return {**settings, **columns, "problem_fingerprint": problem, "fingerprint": cell}
