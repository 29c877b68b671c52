"""Look-up of problem and method classes by name."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import Any, Generic, Self, TypeVar, cast, get_args, get_type_hints

from problems.support.options import OptionError, configure, unknown

T = TypeVar("T")


@dataclass(frozen=True)
class Registry(Generic[T]):
    """A mapping from names to classes. An entry "module:Class" is imported only when it is requested.

    Installed packages add entries through the entry-point group `jpobench.<kind>s`.
    """

    kind: str
    base: type
    entries: Mapping[str, str | type[T]]
    reserved: int
    """The number of leading entries that no plug-in may replace. Later ones may be newer than a plug-in's name."""

    @cached_property
    def _all_entries(self) -> dict[str, str | type[T]]:
        entries = dict(self.entries)
        for name, path in sorted((point.name, point.value) for point in entry_points(group=f"jpobench.{self.kind}s")):
            if self.is_free(name):
                entries = _with_entry(entries, name, path)
        return entries

    def is_free(self, name: str) -> bool:
        """Return whether a plug-in may have this name: it is neither reserved nor taken by another plug-in."""
        reserved = list(self.entries)[: self.reserved]
        plugins = [known for known, entry in self.entries.items() if not isinstance(entry, str)]
        return name.casefold() not in map(str.casefold, reserved + plugins)

    def is_built_in(self, name: str) -> bool:
        """Return whether the name belongs to a built-in class that no plug-in has replaced."""
        entry = self.entries.get(name)
        return isinstance(entry, str) and self._all_entries.get(name) == entry

    def names(self) -> list[str]:
        return list(self._all_entries)

    def canonical(self, name: str) -> str:
        """Return the registered spelling of a name that is given in any letter case."""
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
        return self.configured(self.find(name), options)

    @staticmethod
    def configured(cls: type[T], options: Mapping[str, object]) -> T:
        return configure(cls, {key: _canonical_choice(cls, key, value) for key, value in options.items()})

    def extended(self, classes: Iterable[type[T]]) -> Self:
        """Return a registry that also holds these classes, each under its `name`."""
        registry = self
        for cls in classes:
            name = cls.name  # type: ignore[attr-defined]
            if not registry.is_free(name) and registry.entries.get(name) is not cls:
                raise OptionError(f'a {self.kind} named "{name}" exists already; rename {cls.__name__}.name')
            registry = replace(registry, entries=_with_entry(registry.entries, name, cls))
        return registry


def _with_entry(entries: Mapping[str, Any], name: str, entry: object) -> dict[str, Any]:
    return {known: other for known, other in entries.items() if known.casefold() != name.casefold()} | {name: entry}


def _canonical_choice(cls: type, option: str, value: object) -> object:
    """Return the choice of a `Literal` option that equals `value` apart from letter case, or else `value`."""
    if not isinstance(value, str):
        return value
    hint = get_type_hints(cls).get(option.casefold().replace("-", "_"))
    choices = [word for part in get_args(hint) for word in get_args(part) or [part] if isinstance(word, str)]
    if value in choices:
        return value
    return next((word for word in choices if word.casefold() == value.casefold()), value)
