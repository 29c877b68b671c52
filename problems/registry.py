"""Finding a problem or a method by its name."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import Generic, Self, TypeVar, cast, get_args, get_type_hints

from problems.options import OptionError, configure, unknown

T = TypeVar("T")


@dataclass(frozen=True)
class Registry(Generic[T]):
    """Classes by name. An entry "module:Class" is imported only when it is asked for.

    Installed packages add entries through the entry-point group `jpobench.<kind>s`.
    """

    kind: str
    base: type
    entries: Mapping[str, str | type[T]]

    @cached_property
    def _all_entries(self) -> dict[str, str | type[T]]:
        offered = sorted((point.name, point.value) for point in entry_points(group=f"jpobench.{self.kind}s"))
        return {**self.entries, **{name: path for name, path in offered if name not in self.entries}}

    def names(self) -> list[str]:
        return list(self._all_entries)

    def canonical(self, name: str) -> str:
        """The registered spelling of a name, whatever its letter case."""
        if name in self._all_entries:
            return name
        for known in self._all_entries:
            if known.casefold() == name.strip().casefold():
                return known
        raise OptionError(unknown(self.kind, name, self._all_entries))

    def find(self, name: str) -> type[T]:
        entry = self._all_entries[self.canonical(name)]
        if not isinstance(entry, str):
            return entry
        try:
            found = resolve_name(entry)
        except Exception as error:
            raise OptionError(f'{self.kind} "{name}" cannot be loaded from {entry}: {error!r}') from error
        if not (isinstance(found, type) and issubclass(found, self.base)):
            raise OptionError(f'{self.kind} "{name}": {entry} is not a subclass of {self.base.__name__}')
        return cast("type[T]", found)

    def create(self, name: str, options: Mapping[str, object]) -> T:
        cls = self.find(name)
        return configure(cls, {key: _spelt_as_offered(cls, key, value) for key, value in options.items()})

    def extended(self, classes: Iterable[type[T]]) -> Self:
        """A registry that also holds these classes, each under its `name`."""
        entries = dict(self.entries)
        for cls in classes:
            name = cls.name  # type: ignore[attr-defined]
            if any(name.casefold() == known.casefold() and entries[known] is not cls for known in entries):
                raise OptionError(f'a {self.kind} named "{name}" exists already; rename {cls.__name__}.name')
            entries[name] = cls
        return replace(self, entries=entries)


def _spelt_as_offered(cls: type, option: str, value: object) -> object:
    """Where an option offers a choice of words, the one that `value` is in another letter case."""
    if not isinstance(value, str):
        return value
    hint = get_type_hints(cls).get(option.casefold().replace("-", "_"))
    words = [word for part in get_args(hint) for word in get_args(part) or [part] if isinstance(word, str)]
    return value if value in words else next((word for word in words if word.casefold() == value.casefold()), value)
