"""From a sweep and the flags to one flat entry for each problem and method that are to meet."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, TypeVar

from harness.errors import InputError
from harness.identity.plugins import Catalog
from harness.planning.sweep import Grid, MethodEntry, PairEntry, ProblemEntry, Resources, Sweep, option_spelling
from harness.planning.sweep_file import read_sweep
from harness.planning.yaml_text import parse_yaml
from problems.options import OptionError, unknown
from problems.registry import Registry

Entry = TypeVar("Entry", bound=MethodEntry)


@dataclass(frozen=True)
class Choice:
    """A problem or a method, with the options as they were given."""

    label: str
    name: str
    options: Mapping[str, Any] = field(default_factory=dict)

    def updated(self, options: Mapping[str, Any]) -> "Choice":
        overridden = {option_spelling(key) for key in options}
        kept = {key: value for key, value in self.options.items() if option_spelling(key) not in overridden}
        return replace(self, options={**kept, **options})


@dataclass(frozen=True)
class Pair:
    problem: Choice
    method: Choice
    sizes: Sequence[int]
    seeds: Sequence[int]
    budget: int | None
    timeout: float | None
    resources: Resources


def select(
    sweep: Sweep, flags: Sweep, settings: Sequence[str], catalog: Catalog, *, source: str, borrow: bool
) -> list[Pair]:
    """With `borrow`, a pairing's options start from those that it has in the preset `paper` or `hard`."""
    own_problems = _named(sweep.problems, catalog.problems, source)
    own_methods = _named(sweep.methods, catalog.methods, source)
    problems = _narrowed(own_problems, flags.problems, catalog.problems)
    methods = _narrowed(own_methods, flags.methods, catalog.methods)
    for kind, entries in (("problems", problems), ("methods", methods)):
        if not entries:
            raise InputError(f'{source}: no {kind}; add a "{kind}:" list, or give --{kind}')
    pairs = []
    for problem_label, problem_entry in problems.items():
        problem = Choice(problem_label, str(problem_entry.name), problem_entry.options)
        pairings = _pairings(problem_entry, [*own_methods, *methods], f"{source}: problems.{problem_label}")
        lent = _lent().get(problem.name) if borrow and catalog.problems.is_built_in(problem.name) else None
        for label, entry in methods.items():
            pairing = pairings.get(label, PairEntry())
            if pairing.skip:
                continue
            method = Choice(
                label, str(entry.name), _inherited(lent or ProblemEntry(), str(entry.name), catalog).options
            )
            method = method.updated(entry.options).updated(pairing.options)
            levels = (flags, pairing, entry, problem_entry, sweep)
            pairs.append(_pair(problem, method, levels, flags.budget or sweep.budget, source))
    if not pairs:
        raise InputError(f"{source}: every pairing of these problems and methods is skipped")
    for setting in settings:
        pairs = _with_setting(pairs, setting)
    return pairs


@cache
def _lent() -> dict[str, ProblemEntry]:
    return read_sweep("paper").problems | read_sweep("hard").problems


def _inherited(lent: ProblemEntry, name: str, catalog: Catalog) -> PairEntry:
    """The preset's pairing. A built-in variant takes that of its parent, so that they differ in nothing else."""
    family = catalog.methods.find(name).__mro__ if catalog.methods.is_built_in(name) else ()
    names = (getattr(cls, "name", "") for cls in family)
    return next((lent.methods[known] for known in names if known in lent.methods), PairEntry())


def _find(label: str, labels: Iterable[str]) -> str | None:
    return next((known for known in labels if known.casefold() == label.casefold()), None)


def _named(entries: Mapping[str, Entry], registry: Registry[Any], source: str) -> dict[str, Entry]:
    """Each entry with its registered name. A label that is the name takes the registered spelling."""
    named = {}
    for label, entry in entries.items():
        try:
            name = registry.canonical(entry.name or label)
        except OptionError as error:
            raise InputError(f"{source}: {error}") from None
        named[_find(label, [name]) or label] = entry.model_copy(update={"name": name})
    return named


def _narrowed(own: dict[str, Entry], asked: Mapping[str, Entry], registry: Registry[Any]) -> dict[str, Entry]:
    chosen = {}
    for word, blank in asked.items():
        if label := _find(word, own):
            chosen[label] = own[label]
        elif name := _find(word, registry.names()):
            chosen[name] = blank.model_copy(update={"name": name})
        else:
            known = dict.fromkeys([*own, *registry.names()])
            raise InputError(f"--{registry.kind}s: {unknown(registry.kind, word, known)}")
    return chosen or own


def _pairings(entry: ProblemEntry, labels: list[str], place: str) -> dict[str, PairEntry]:
    pairings = {}
    for word, pairing in entry.methods.items():
        if (label := _find(word, labels)) is None:
            raise InputError(
                f"{place}.methods: {unknown('method', word, dict.fromkeys(labels))} "
                '(a pairing changes a method that the sweep\'s own "methods:" lists)'
            )
        pairings[label] = pairing
    return pairings


def _pair(problem: Choice, method: Choice, levels: Sequence[Grid], budget: int | None, source: str) -> Pair:
    def first(sections: Iterable[object], key: str) -> Any:
        return next((value for section in sections if (value := getattr(section, key)) is not None), None)

    sizes = first(levels, "sizes")
    if sizes is None:
        raise InputError(f'{source}: no sizes for "{problem.label}"; add a "sizes:" list, or give --sizes')
    requests = [level.resources for level in levels]
    resources = Resources(**{key: first(requests, key) for key in Resources.model_fields})
    return Pair(problem, method, sizes, first(levels, "seeds") or [0], budget, first(levels, "timeout"), resources)


def _with_setting(pairs: list[Pair], setting: str) -> list[Pair]:
    """Apply `LABEL.OPTION=VALUE` or `PROBLEM.METHOD.OPTION=VALUE`. A name stands for all its labels."""
    path, equals, text = setting.partition("=")
    target, _, option = (word.strip() for word in path.rpartition("."))
    if not (equals and target and option and text.strip()):
        raise InputError(f"--set {setting}: write it as LABEL.OPTION=VALUE, such as jpo.iterations=500")
    value = parse_yaml(text, f"--set {setting}")
    if isinstance(value, str) and "," in value and set(value) <= set("0123456789+-.eE, "):
        value = parse_yaml(f"[{value}]", f"--set {setting}")

    for key in ("label", "name"):
        words = [(getattr(pair.problem, key), getattr(pair.method, key)) for pair in pairs]
        on_problem = [bool(_find(target, [problem])) for problem, _ in words]
        on_method = [bool(_find(target, [method, f"{problem}.{method}"])) for problem, method in words]
        if any(on_problem) and any(on_method):
            raise InputError(f'--set {setting}: "{target}" is both a problem and a method; relabel one')
        if any(on_problem) or any(on_method):
            return [
                replace(
                    pair,
                    problem=pair.problem.updated({option: value} if is_problem else {}),
                    method=pair.method.updated({option: value} if is_method else {}),
                )
                for pair, is_problem, is_method in zip(pairs, on_problem, on_method, strict=True)
            ]
    labels = dict.fromkeys(choice.label for pair in pairs for choice in (pair.problem, pair.method))
    raise InputError(f"--set {setting}: in this sweep, {unknown('problem or method', target, labels)}")
