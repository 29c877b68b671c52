"""Turns the classes and instances that `harness.run` is given in place of names into entries of a sweep."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from analysis.loading.labels import setting_label
from harness.errors import InputError
from harness.identity.fingerprints import options_at_default, to_jsonable
from harness.identity.plugins import check_class
from harness.identity.snapshots import is_literal
from methods.base import Method
from problems.base import Problem
from problems.support.options import configure, options_of
from problems.support.registry import Registry


@dataclass(frozen=True)
class UserObject:
    """A user's own class or instance. Its kind is "problem" or "method"."""

    kind: str
    label: str
    original: Any

    @property
    def cls(self) -> Any:
        return _class_of(self.original)

    def configured(self, options: Mapping[str, Any]) -> Any:
        """Return an instance with these options."""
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


def entries_of(argument: Any, registry: Registry[Any]) -> tuple[Any, list[UserObject]]:
    """Return the argument with a sweep file's entry in place of each object, and the objects that are the user's."""
    items = list(argument) if isinstance(argument, list | tuple) else [argument]
    objects = [item for item in items if issubclass(_class_of(item), Method | Problem)]
    if not objects:
        return to_jsonable(argument), []
    for cls in map(_class_of, objects):
        if not issubclass(cls, registry.base):
            raise InputError(f"{registry.kind}s: {cls.__name__} is not a {registry.kind}")
        if not _is_built_in_class(cls, registry):
            check_class(cls, f"{registry.kind}s")
    names = Counter(str(getattr(item, "name", item)).casefold() for item in items)
    entries, given = [], []
    for item in items:
        if not any(item is known for known in objects):
            entries.append(to_jsonable(item))
            continue
        options = {} if isinstance(item, type) else options_of(item)
        label = _label(item, options) if names[item.name.casefold()] > 1 else item.name
        if not _is_built_in_class(_class_of(item), registry):
            given.append(UserObject(registry.kind, label, item))
            options = {name: value for name, value in options.items() if is_literal(value)}
        entries.append({label: {"name": item.name, "options": options}})
    return entries, given


def find_object(given: Sequence[UserObject], kind: str, label: str, name: str) -> UserObject | None:
    """Find the object that a label stands for. A sweep file may use an object's name under a label of its own."""
    same_name = [each for each in given if (each.kind, each.cls.name) == (kind, name)]
    if exact := [each for each in same_name if each.label.casefold() == label.casefold()]:
        return exact[0]
    if len(same_name) == 1 and same_name[0].label == name:
        return same_name[0]
    return replace(same_name[0], original=same_name[0].cls) if same_name else None


def _class_of(item: Any) -> Any:
    return item if isinstance(item, type) else type(item)


def _is_built_in_class(cls: Any, registry: Registry[Any]) -> bool:
    name = getattr(cls, "name", None)
    return isinstance(name, str) and registry.is_built_in(name) and registry.find(name) is cls


def _label(item: Any, options: Mapping[str, Any]) -> str:
    """Make a label that tells an instance from others of its name, by the options that are not at their defaults."""
    defaults = options_at_default(item) if options else []
    return setting_label(
        item.name, {name: to_jsonable(value) for name, value in options.items() if name not in defaults}
    )
