"""`jpobench list`: print the problems, methods and presets."""

import inspect
import json
from dataclasses import MISSING, Field, fields
from pathlib import Path
from typing import Any

from rich.console import Console

from harness.display import count, print_table, say
from harness.identity.fingerprints import to_jsonable
from harness.identity.plugins import load_plugins
from harness.planning.sweep_file import PRESETS, preset_names
from problems.support.options import OptionError
from problems.support.registry import Registry


def print_catalog(plugins: list[Path], console: Console) -> None:
    catalog = load_plugins(plugins)
    registries: tuple[Registry[Any], ...] = (catalog.problems, catalog.methods)
    for registry in registries:
        rows = [(f"{name}\n{_size(registry, name)}".strip(), _description(registry, name)) for name in registry.names()]
        print_table(console, (registry.kind, "what it is, and its options with their defaults"), rows)
        console.print()
    headers = {name: (PRESETS / f"{name}.yaml").read_text().partition("\n")[0] for name in preset_names()}
    print_table(console, ("preset", "what it is"), [(name, line.lstrip("# ")) for name, line in headers.items()])
    say(console, "\nSet an option with --set NAME.OPTION=VALUE.")


def _size(registry: Registry[Any], name: str) -> str:
    try:
        return count(len(registry.create(name, {}).parameters), "parameter")
    except (OptionError, AttributeError):
        return ""


def _description(registry: Registry[Any], name: str) -> str:
    try:
        cls = registry.find(name)
    except OptionError as error:
        return str(error)
    summary = inspect.cleandoc(cls.__doc__ or "").partition("\n\n")[0].replace("\n", " ")
    is_generated = summary.startswith(f"{cls.__name__}(")  # by @dataclass, for a class with no docstring
    options = "  ".join(f"{field.name}={_default(field)}" for field in fields(cls) if field.init)
    return "\n".join(filter(None, ("" if is_generated else summary, options)))


def _default(field: Field[Any]) -> str:
    value = field.default if field.default_factory is MISSING else field.default_factory()
    if value is MISSING:
        return "(required)"
    return value if isinstance(value, str) else json.dumps(to_jsonable(value), separators=(",", ":"))
