"""What makes two results the same: canonical options, source digests and fingerprints."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Mapping
from enum import Enum
from typing import Any

from pydantic import BaseModel

from harness.sources import Reader

MEASUREMENT = "harness.measure"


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


def fingerprinted(settings: Mapping[str, Any], origins: Mapping[str, list[str]], reader: Reader) -> dict[str, Any]:
    """These columns of `cells`, with `sources` and both fingerprints as the source files are now."""
    problem, method = reader.digests(*origins["problem"]), reader.digests(*origins["method"])
    measurement = reader.digests(MEASUREMENT)
    of_problem = fingerprint(
        settings["problem_name"], settings["problem_version"], settings["problem_options"], problem
    )
    of_cell = fingerprint(
        of_problem,
        settings["method_name"],
        settings["method_options"],
        settings["budget"],
        method,
        measurement,
    )
    sources = to_json({**measurement, **problem, **method})
    return {**settings, "sources": sources, "problem_fingerprint": of_problem, "fingerprint": of_cell}
