"""Computes the columns of `cells` that hold a cell's identity: options, digests, versions and fingerprints."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Collection, Mapping
from enum import Enum
from typing import Any

from pydantic import BaseModel

from analysis.loading.identity import RESTARTS, refinement_of
from harness.identity.built_in import MEASURING_MODULE, RESTARTS_MODULE, parts
from harness.identity.sources import IN_MEMORY, OUR_PACKAGES, SourceReader

_PROBLEM_INTERFACE = (
    "problems/base.py",
    "problems/catalog.py",
    "problems/measured.py",
    *(f"problems/support/{name}.py" for name in ("options", "registry", "seeds", "tracing")),
)


def to_jsonable(value: Any) -> Any:
    """Convert an option's value to JSON's types, with the same result in every process."""
    if isinstance(value, Enum):
        return to_jsonable(value.value)
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, Mapping | BaseModel):
        return {str(key): to_jsonable(item) for key, item in dict(value).items()}
    if isinstance(value, list | tuple | range):
        return [to_jsonable(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted((to_jsonable(item) for item in value), key=to_json)
    if hasattr(value, "__qualname__"):
        return value.__qualname__  # the code of a function or a class counts among the sources
    if dataclasses.is_dataclass(value):
        return {field.name: to_jsonable(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if hasattr(value, "tolist"):
        return to_jsonable(value.tolist())
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if " at 0x" in repr(value):
        return {type(value).__qualname__: to_jsonable(getattr(value, "__dict__", {}))}
    return repr(value)


def to_json(value: Any) -> str:
    return json.dumps(value, sort_keys=True)


def fingerprint(*values: Any) -> str:
    return hashlib.sha256(to_json(values).encode()).hexdigest()[:32]


def options_json(instance: Any) -> str:
    return to_json({f.name: to_jsonable(getattr(instance, f.name)) for f in dataclasses.fields(instance) if f.init})


def problem_columns(problem: Any) -> dict[str, Any]:
    """Return a problem's version and options. A data file is given by the hash of its content, and not by its path."""
    from problems.measured import identifying_options  # here, because it imports torch

    return {"problem_version": problem.version, "problem_options": to_json(to_jsonable(identifying_options(problem)))}


def options_at_default(instance: Any) -> list[str]:
    """Return the names of the options of a problem or a method that have their default values."""

    def default(field: dataclasses.Field[Any]) -> Any:
        return field.default if field.default_factory is dataclasses.MISSING else field.default_factory()

    options = (field for field in dataclasses.fields(instance) if field.init)
    return [
        field.name for field in options if to_jsonable(default(field)) == to_jsonable(getattr(instance, field.name))
    ]


def versions_behind(files: Collection[str], reader: SourceReader) -> dict[str, int]:
    """Return the version of each built-in part that is defined in one of these files."""
    return {name: part.version for name, part in parts(reader).items() if part.file in files}


def fingerprinted(
    settings: Mapping[str, Any],
    origins: Mapping[str, list[str]],
    defaults: Mapping[str, list[str]],
    reader: SourceReader,
) -> dict[str, Any]:
    """Add `sources`, `identity` and both fingerprints to a cell's other columns, from the files as they are now.

    `origins` and `defaults` have the keys "problem" and "method". They give the arguments of `SourceReader.digests`
    for the class, and the names of its options that have their default values.
    """
    files, identity = {}, {}
    for kind, (origin, class_name) in origins.items():
        part = parts(reader).get(settings[f"{kind}_name"]) if origin.partition(".")[0] in OUR_PACKAGES else None
        # A recorded origin may be where an earlier release kept the class.
        found = reader.digests(part.module if part else origin, class_name, settings[f"{kind}_options"])
        if kind == "method":
            found |= reader.digests(MEASURING_MODULE)
            if refinement_of(settings) == RESTARTS:
                found |= reader.digests(RESTARTS_MODULE)
            # Every method imports the problems' interface, but a change to that shows in the problem's behaviour.
            found = {file: digest for file, digest in found.items() if file not in _PROBLEM_INTERFACE}
        files[kind] = found
        identity[kind] = {
            "built_in": bool(part),
            "defaults": defaults.get(kind, []),
            "files": found,
            "versions": versions_behind(found, reader),
        }
        if origin.startswith(IN_MEMORY):
            identity[kind]["in_memory"] = True
    problem = fingerprint(*(settings[f"problem_{key}"] for key in ("name", "version", "options")), files["problem"])
    method = [settings[key] for key in ("method_name", "method_options", "budget")]
    return {
        **settings,
        "sources": to_json(files["problem"] | files["method"]),
        "identity": to_json(identity),
        "problem_fingerprint": problem,
        "fingerprint": fingerprint(problem, *method, files["method"]),
    }
