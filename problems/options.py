"""Checking the options of a problem or a method, which are the fields of its dataclass."""

import dataclasses
import difflib
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any, TypeVar, get_type_hints

from pydantic import ConfigDict, TypeAdapter, ValidationError

T = TypeVar("T")


class OptionError(ValueError):
    """A name or an option that cannot be used. The message names the cause."""


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """The message for a name that does not exist, with the nearest one that does."""
    choices = list(known)
    close = difflib.get_close_matches(name.casefold(), choices, n=1)
    if close:
        return f'unknown {kind} "{name}"; did you mean "{close[0]}"?'
    return f'unknown {kind} "{name}"; ' + (f"choose from {', '.join(choices)}" if choices else "there are none")


@cache
def _checkers(cls: Any) -> dict[str, TypeAdapter[Any]]:
    hints = get_type_hints(cls, include_extras=True)
    config = ConfigDict(allow_inf_nan=False, arbitrary_types_allowed=True)
    fields = [field.name for field in dataclasses.fields(cls) if field.init]
    # The tuple lets one configuration apply to any type, dataclasses included.
    return {name: TypeAdapter(tuple[hints[name]], config=config) for name in fields}  # type: ignore[valid-type]


def _check(checker: TypeAdapter[Any], value: object) -> object:
    try:
        (checked,) = checker.validate_python((value,))
    except ValidationError as error:
        if error.errors()[0]["type"] in ("tuple_type", "list_type"):
            return _check(checker, [value])  # a single value stands for a list of one
        reasons = dict.fromkeys(entry["msg"].removeprefix("Input ") for entry in error.errors())
        raise ValueError(", or ".join(reasons)) from None
    if isinstance(value, bool) and not isinstance(checked, bool):
        raise ValueError("should not be true or false")
    return checked


def configure(cls: type[T], options: Mapping[str, object]) -> T:
    """An instance of `cls`, with each option converted to its field's type. Text such as "1e-3" will do."""
    name = getattr(cls, "name", cls.__name__)
    checkers = _checkers(cls)  # type: ignore[arg-type]
    spellings = {field.casefold(): field for field in checkers}
    checked = {}
    for key, value in options.items():
        field = key if key in checkers else spellings.get(key.casefold().replace("-", "_"))
        if field is None:
            raise OptionError(f"{name}: {unknown('option', key, checkers)}")
        try:
            checked[field] = _check(checkers[field], value)
        except ValueError as error:
            raise OptionError(f"{name}: option {field} = {value!r} {error}") from None
    try:
        return cls(**checked)
    except (TypeError, ValueError) as error:
        raise OptionError(f"{name}: {error}") from error


def options_of(configured: Any) -> dict[str, Any]:
    """Every option of a problem or a method with its value, defaults included."""
    return {field.name: getattr(configured, field.name) for field in dataclasses.fields(configured) if field.init}
