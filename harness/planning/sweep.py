"""The schema of a sweep file."""

import re
from collections import Counter
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from harness.errors import InputError
from problems.support.options import unknown

MOST_CELLS = 1_000_000
LARGEST_SIZE = 1_000_000
LONGEST_LABEL = 200

_UNITS = {"k": 1, "m": 2, "g": 3, "t": 4}


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _lower_case(value: Any) -> Any:
    return value.strip().casefold() if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    if isinstance(value, str):
        return [item.strip() for item in value.split(",") if item.strip()]
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _count_or_list(value: Any) -> Any:
    if isinstance(value, list | tuple | range) or "," in str(value):
        return _listed(value)
    if not re.fullmatch(r"\+?0*[1-9]\d*(\.0*)?", str(value).strip()):
        raise ValueError("should be a number of seeds, at least 1, or a list of seeds")
    if float(value) > MOST_CELLS:
        raise ValueError(f"is too many: a sweep may have at most {MOST_CELLS:,} cells")
    return list(range(int(float(value))))


def _bytes(value: Any) -> int:
    match = re.fullmatch(r"(\d+\.?\d*) *(?:([kmgt])(i?))?b?", str(value).strip().lower())
    amount = match and float(match[1]) * (1024 if match[3] else 1000) ** _UNITS.get(match[2], 0)
    if not amount or not 1e6 <= amount <= 1e18:
        raise ValueError("should be an amount with its unit, such as 500MB or 4GB")
    return int(amount)


def _whole_above_one(amount: float) -> float:
    if amount > 1 and amount != int(amount):
        raise ValueError("should be a fraction of 1 or a whole number")
    if 0 < amount < 0.001:
        raise ValueError("should be at least 0.001")
    return amount


def _by_label(value: Any) -> Any:
    if not isinstance(value, dict):
        items = [] if value is None else _listed(value)
        pairs = [pair for item in items for pair in (item if isinstance(item, dict) else {item: None}).items()]
    else:
        pairs = list(value.items())
    labels = [str(label).strip() for label, _ in pairs]
    counts = Counter(label.casefold() for label in labels)
    for label in labels:
        if counts[label.casefold()] > 1:
            raise ValueError(f'"{label}" is given twice')
        if not (0 < len(label) <= LONGEST_LABEL and label.isprintable()):
            raise ValueError(f"the label {label[:40]!r} should be 1 to {LONGEST_LABEL} printable characters")
    return {label: entry for label, (_, entry) in zip(labels, pairs, strict=True)}


def option_spelling(option: str) -> str:
    """Normalise an option's name, which may be written in any case and with - for _."""
    return option.casefold().replace("-", "_")


def _no_duplicates(options: dict[str, Any]) -> dict[str, Any]:
    for option, times in Counter(map(option_spelling, options)).items():
        if times > 1:
            raise ValueError(f'"{option}" is given twice')
    return options


def _distinct(values: list[int]) -> list[int]:
    return sorted(set(values))


_Number = BeforeValidator(_not_boolean)
_Size = Annotated[int, _Number, Field(ge=1, le=LARGEST_SIZE)]
_Seed = Annotated[int, _Number, Field(ge=0, lt=2**53)]
Sizes = Annotated[list[_Size], BeforeValidator(_listed), Field(min_length=1), AfterValidator(_distinct)]
Seeds = Annotated[list[_Seed], BeforeValidator(_count_or_list), Field(min_length=1), AfterValidator(_distinct)]
Seconds = Annotated[float, _Number, Field(gt=0)]
Budget = Annotated[int, _Number, Field(ge=1, le=10**12)]
_Options = Annotated[dict[str, Any], AfterValidator(_no_duplicates)]
_Values = Annotated[
    list[Any], BeforeValidator(lambda value: value if isinstance(value, list) else [value]), Field(min_length=1)
]
_Amount = Annotated[float, _Number, Field(ge=0), AfterValidator(_whole_above_one)]


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict | None):
            raise ValueError(f"should be a mapping with the keys {', '.join(cls.model_fields)}")
        content = {}
        for key, value in (given or {}).items():
            field = str(key).strip().casefold()
            if field not in cls.model_fields:
                hint = ' (options go under "options:")' if "options" in cls.model_fields else ""
                raise ValueError(unknown("key", str(key), cls.model_fields) + hint)
            if field in content:
                raise ValueError(f'duplicate key "{field}"')
            content[field] = value
        return {field: value for field, value in content.items() if value is not None}

    @classmethod
    def checked(cls, content: Any, source: str) -> Self:
        """Validate the content. Raises InputError with the place and the cause of the first fault."""
        try:
            return cls.model_validate(content)
        except ValidationError as error:
            fault = error.errors()[0]
            place = ".".join(part for part in fault["loc"] if isinstance(part, str))
            cause = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
            if fault["type"] == "too_short":
                cause = "should not be empty"
            elif cause.startswith(("should", "is ")) and not isinstance(fault["input"], dict):
                cause = f"{fault['input']!r:.60} {cause}"
            joint = "" if source == "--" else ": "
            raise InputError(f"{source}{joint}{place + ': ' if place else ''}{cause}") from None


class Resources(_Section):
    """The CPUs, GPUs and bytes of memory that one cell reserves."""

    cpus: Annotated[_Amount, Field(gt=0)] | None = None
    gpus: _Amount | None = None
    memory: Annotated[int, BeforeValidator(_bytes)] | None = None

    def __str__(self) -> str:
        amounts = {"CPU": self.cpus or 1, "GPU": self.gpus, "GB of memory": (self.memory or 0) / 1e9}
        return ", ".join(f"{amount:g} {unit}" for unit, amount in amounts.items() if amount)


class CellSettings(_Section):
    """The keys that every level of a sweep may set. The most specific level wins."""

    sizes: Sizes | None = None
    seeds: Seeds | None = None
    refinement: Annotated[Literal["bfgs", "restarts"], BeforeValidator(_lower_case)] | None = None
    timeout: Seconds | None = None
    resources: Resources = Resources()


class PairEntry(CellSettings):
    options: _Options = {}
    skip: bool = False


class MethodEntry(CellSettings):
    name: str | None = None
    options: _Options = {}
    grid: Annotated[dict[str, _Values], AfterValidator(_no_duplicates)] = {}


class ProblemEntry(MethodEntry):
    methods: Annotated[dict[str, PairEntry], BeforeValidator(_by_label)] = {}


class Sweep(CellSettings):
    budget: Budget | None = None
    plugins: Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)] = []
    methods: Annotated[dict[str, MethodEntry], BeforeValidator(_by_label)] = {}
    problems: Annotated[dict[str, ProblemEntry], BeforeValidator(_by_label)] = {}
