"""Validation of the options of a problem or a method, which are the fields of its dataclass."""

import dataclasses
import difflib
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any, TypeVar, get_type_hints

from pydantic import ConfigDict, TypeAdapter, ValidationError

T = TypeVar("T")


class OptionError(ValueError):
    """A name or an option is unknown or invalid."""


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Return the error message for an unknown name. It suggests the closest known name, or lists them all."""
    choices = list(known)
    close = difflib.get_close_matches(name.casefold(), choices, n=1)
    if close:
        return f'unknown {kind} "{name}"; did you mean "{close[0]}"?'
    return f'unknown {kind} "{name}"; ' + (f"choose from {', '.join(choices)}" if choices else "there are none")


@cache
def _validators(cls: Any) -> dict[str, TypeAdapter[Any]]:
    """Return a pydantic validator for each option of a class."""
    hints = get_type_hints(cls, include_extras=True)
    config = ConfigDict(allow_inf_nan=False, arbitrary_types_allowed=True)
    fields = [field.name for field in dataclasses.fields(cls) if field.init]
    # The tuple lets one configuration apply to any type, dataclasses included.
    return {name: TypeAdapter(tuple[hints[name]], config=config) for name in fields}  # type: ignore[valid-type]


def _validate(validator: TypeAdapter[Any], value: object) -> object:
    try:
        (checked,) = validator.validate_python((value,))
    except ValidationError as error:
        if error.errors()[0]["type"] in ("tuple_type", "list_type"):
            return _validate(validator, [value])  # a single value stands for a list of one
        reasons = dict.fromkeys(entry["msg"].removeprefix("Input ") for entry in error.errors())
        raise ValueError(", or ".join(reasons)) from None
    if isinstance(value, bool) and not isinstance(checked, bool):
        raise ValueError("should not be true or false")
    return checked


def configure(cls: type[T], options: Mapping[str, object]) -> T:
    """Create an instance of `cls`, converting each option to its field's type. Text such as "1e-3" is accepted."""
    name = getattr(cls, "name", cls.__name__)
    validators = _validators(cls)  # type: ignore[arg-type]
    spellings = {field.casefold(): field for field in validators}
    checked = {}
    for key, value in options.items():
        field = key if key in validators else spellings.get(key.casefold().replace("-", "_"))
        if field is None:
            raise OptionError(f"{name}: {unknown('option', key, validators)}")
        try:
            checked[field] = _validate(validators[field], value)
        except ValueError as error:
            raise OptionError(f"{name}: option {field} = {value!r} {error}") from None
    try:
        return cls(**checked)
    except (TypeError, ValueError) as error:
        raise OptionError(f"{name}: {error}") from error


def options_of(configured: Any) -> dict[str, Any]:
    """Return every option of a problem or a method with its value, defaults included."""
    return {field.name: getattr(configured, field.name) for field in dataclasses.fields(configured) if field.init}
