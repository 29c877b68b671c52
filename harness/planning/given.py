"""Classes and instances that `harness.run` is given in place of names."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from analysis.loading.labels import setting_label
from harness.errors import InputError
from harness.identity.fingerprints import at_defaults, plain
from harness.identity.plugins import check_class
from harness.identity.snapshots import is_plain
from methods.base import Method
from problems.base import Problem
from problems.options import configure, options_of
from problems.registry import Registry


@dataclass(frozen=True)
class Given:
    """A user's own class or instance."""

    kind: str
    label: str
    original: Any

    @property
    def cls(self) -> Any:
        return _class_of(self.original)

    def configured(self, options: Mapping[str, Any]) -> Any:
        if self.original is self.cls:
            return configure(self.cls, options)
        own = options_of(self.original)
        changes = {name: value for name, value in options.items() if name not in own or own[name] is not value}
        if not changes:
            return self.original
        changed = configure(self.cls, own | changes)
        if lost := vars(self.original).keys() - vars(changed).keys() - set(dir(self.cls)):
            raise InputError(f'{self.label}: its options cannot be set, since "{min(lost)}" is no dataclass field')
        return changed


def entries_of(asked: Any, registry: Registry[Any]) -> tuple[Any, list[Given]]:
    """The value of a flag, with a sweep file's entry in place of each object; and the user's own objects."""
    items = list(asked) if isinstance(asked, list | tuple) else [asked]
    objects = [item for item in items if issubclass(_class_of(item), Method | Problem)]
    if not objects:
        return plain(asked), []
    for cls in map(_class_of, objects):
        if not issubclass(cls, registry.base):
            raise InputError(f"{registry.kind}s: {cls.__name__} is not a {registry.kind}")
        if not _is_built_in(cls, registry):
            check_class(cls, f"{registry.kind}s")
    names = Counter(str(getattr(item, "name", item)).casefold() for item in items)
    entries, given = [], []
    for item in items:
        if not any(item is known for known in objects):
            entries.append(plain(item))
            continue
        options = {} if isinstance(item, type) else options_of(item)
        label = _label(item, options) if names[item.name.casefold()] > 1 else item.name
        if not _is_built_in(_class_of(item), registry):
            given.append(Given(registry.kind, label, item))
            options = {name: value for name, value in options.items() if is_plain(value)}
        entries.append({label: {"name": item.name, "options": options}})
    return entries, given


def found_among(given: Sequence[Given], kind: str, label: str, name: str) -> Given | None:
    """The object behind a label, which a sweep file may have made of its name."""
    namesakes = [each for each in given if (each.kind, each.cls.name) == (kind, name)]
    if exact := [each for each in namesakes if each.label.casefold() == label.casefold()]:
        return exact[0]
    if len(namesakes) == 1 and namesakes[0].label == name:
        return namesakes[0]
    return replace(namesakes[0], original=namesakes[0].cls) if namesakes else None


def _class_of(item: Any) -> Any:
    return item if isinstance(item, type) else type(item)


def _is_built_in(cls: Any, registry: Registry[Any]) -> bool:
    name = getattr(cls, "name", None)
    return isinstance(name, str) and registry.is_built_in(name) and registry.find(name) is cls


def _label(item: Any, options: Mapping[str, Any]) -> str:
    """For one of several with the same name."""
    usual = at_defaults(item) if options else []
    return setting_label(item.name, {name: plain(value) for name, value in options.items() if name not in usual})
