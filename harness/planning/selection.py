"""Combining a sweep and the flags into one flat entry for each pair of a problem and a method."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from operator import attrgetter
from typing import Any

from analysis.loading.labels import grid_of, meant_by
from harness.errors import InputError
from harness.identity.plugins import Broken, Catalog
from harness.planning.grids import Entry, expand_grids, with_grid
from harness.planning.sweep import CellSettings, PairEntry, ProblemEntry, Resources, Sweep, option_spelling
from harness.planning.sweep_file import read_sweep
from harness.planning.yaml_text import parse_yaml
from problems.support.options import OptionError, unknown
from problems.support.registry import Registry


@dataclass(frozen=True)
class Choice:
    """A problem or a method, with the options as they were given."""

    label: str
    name: str
    options: Mapping[str, Any] = field(default_factory=dict)

    def updated(self, options: Mapping[str, Any]) -> "Choice":
        return replace(self, options=_merged(self.options, options))


def _merged(options: Mapping[str, Any], winning: Mapping[str, Any]) -> dict[str, Any]:
    overridden = {option_spelling(key) for key in winning}
    return {key: value for key, value in options.items() if option_spelling(key) not in overridden} | dict(winning)


@dataclass(frozen=True)
class Pair:
    problem: Choice
    method: Choice
    sizes: Sequence[int]
    seeds: Sequence[int]
    budget: int | None
    refinement: str
    timeout: float | None
    resources: Resources


def select(
    sweep: Sweep, flags: Sweep, settings: Sequence[str], catalog: Catalog, *, source: str, borrow: bool
) -> list[Pair]:
    """Return the pairs to run. `source` names the sweep in messages.

    With `borrow`, a pair's options start from those that it has in the preset `paper` or `hard`.
    """
    own_problems = _with_names(sweep.problems, catalog.problems, source, catalog.broken)
    own_methods = _with_names(sweep.methods, catalog.methods, source, catalog.broken)
    problems = _selected_by_flag(own_problems, flags.problems, catalog.problems, catalog.broken)
    methods = _selected_by_flag(own_methods, flags.methods, catalog.methods, catalog.broken)
    for kind, entries in (("problems", problems), ("methods", methods)):
        if not entries:
            raise InputError(f'{source}: no {kind}; add a "{kind}:" list, or give --{kind}')
    pairs = []
    for problem_label, problem_entry in problems.items():
        problem = Choice(problem_label, str(problem_entry.name), problem_entry.options)
        pairings = _pairings(problem_entry, [*own_methods, *methods], f"{source}: problems.{problem_label}")
        preset = _preset_problems().get(problem.name) if borrow and catalog.problems.is_built_in(problem.name) else None
        for label, entry in methods.items():
            pairing = pairings.get(label, PairEntry())
            if pairing.skip:
                continue
            inherited = _preset_pairing(preset or ProblemEntry(), str(entry.name), catalog).options
            method = Choice(label, str(entry.name), inherited).updated(entry.options).updated(pairing.options)
            levels = (flags, pairing, entry, problem_entry, sweep)
            pairs.append(_pair(problem, method, levels, flags.budget or sweep.budget, source))
    if not pairs:
        raise InputError(f"{source}: every pairing of these problems and methods is skipped")
    for setting in settings:
        pairs = _with_setting(pairs, setting)

    def completed(choice: Choice, entries: Mapping[str, Entry], registry: Registry[Any]) -> Choice:
        _refuse_if_broken(choice.name, registry, catalog.broken)
        return replace(choice, options=with_grid(choice.options, entries[choice.label], choice.label, source))

    return [
        replace(
            pair,
            problem=completed(pair.problem, problems, catalog.problems),
            method=completed(pair.method, methods, catalog.methods),
        )
        for pair in pairs
    ]


def _refuse_if_broken(name: str, registry: Registry[Any], broken: Sequence[Broken]) -> None:
    """Raise InputError if a plug-in that failed to load may define this name, or may replace the built-in of it."""
    suspects = [plugin for plugin in broken if registry.is_free(name) and plugin.may_define(name)]
    if broken and (suspects or not _find(name, registry.names())):
        raise InputError(f'{(suspects or broken)[0].reason}; the {registry.kind} "{name}" may be defined there')


@cache
def _preset_problems() -> dict[str, ProblemEntry]:
    return read_sweep("paper").problems | read_sweep("hard").problems


def _preset_pairing(preset: ProblemEntry, name: str, catalog: Catalog) -> PairEntry:
    """Return a method's pairing in a preset. A built-in subclass with none takes that of its base class."""
    family = catalog.methods.find(name).__mro__ if catalog.methods.is_built_in(name) else ()
    names = (getattr(cls, "name", "") for cls in family)
    return next((preset.methods[known] for known in names if known in preset.methods), PairEntry())


def _find(label: str, labels: Iterable[str]) -> str | None:
    return next((known for known in labels if known.casefold() == label.casefold()), None)


def _with_names(
    entries: Mapping[str, Entry], registry: Registry[Any], source: str, broken: Sequence[Broken]
) -> dict[str, Entry]:
    """Give each entry its registered name, and expand grids. A label that equals the name takes its spelling."""
    named = {}
    for label, entry in entries.items():
        name = entry.name or label
        try:
            name = registry.canonical(name)
        except OptionError as error:
            if not broken:  # otherwise it is refused only if it is to run
                raise InputError(f"{source}: {error}") from None
        named[_find(label, [name]) or label] = entry.model_copy(update={"name": name})
    return expand_grids(named, f"{source}: {registry.kind}s")


def _selected_by_flag(
    own: dict[str, Entry], asked: Mapping[str, Entry], registry: Registry[Any], broken: Sequence[Broken]
) -> dict[str, Entry]:
    """Keep the entries that a flag names, and add new ones. Only a class or an instance brings options along."""
    chosen = {}
    for word, entry in asked.items():
        if labels := meant_by(word, own):
            for label in labels:
                given = {"name": entry.name or own[label].name, "options": _merged(own[label].options, entry.options)}
                chosen[label] = own[label].model_copy(update=given)
        elif name := _find(entry.name or word, registry.names()):
            chosen[_find(word, [name]) or word] = entry.model_copy(update={"name": name})
        else:
            known = dict.fromkeys([*(grid_of(label) or label for label in own), *own, *registry.names()])
            hint = f" ({broken[0].reason})" if broken else ""
            raise InputError(f"--{registry.kind}s: {unknown(registry.kind, word, known)}{hint}")
    return chosen or own


def _pairings(entry: ProblemEntry, labels: list[str], place: str) -> dict[str, PairEntry]:
    pairings: dict[str, PairEntry] = {}
    for word, pairing in entry.methods.items():
        if not (meant := meant_by(word, labels)):
            raise InputError(
                f"{place}.methods: {unknown('method', word, dict.fromkeys(labels))} "
                '(a pairing changes a method that the sweep\'s own "methods:" lists)'
            )
        # A setting's own pairing beats that of its whole grid.
        pairings |= {label: pairing for label in meant if label not in pairings or _find(word, [label])}
    return pairings


def _pair(problem: Choice, method: Choice, levels: Sequence[CellSettings], budget: int | None, source: str) -> Pair:
    def first(sections: Iterable[object], key: str) -> Any:
        return next((value for section in sections if (value := getattr(section, key)) is not None), None)

    sizes = first(levels, "sizes")
    if sizes is None:
        raise InputError(f'{source}: no sizes for "{problem.label}"; add a "sizes:" list, or give --sizes')
    requests = [level.resources for level in levels]
    resources = Resources(**{key: first(requests, key) for key in Resources.model_fields})
    seeds, refinement = first(levels, "seeds") or [0], first(levels, "refinement") or "bfgs"
    if refinement == "restarts" and budget is None:
        raise InputError(
            f'{source}: the refinement "restarts" spends what is left of a budget; add "budget:", or give --budget'
        )
    return Pair(problem, method, sizes, seeds, budget, refinement, first(levels, "timeout"), resources)


def _with_setting(pairs: list[Pair], setting: str) -> list[Pair]:
    """Apply `LABEL.OPTION=VALUE` or `PROBLEM.METHOD.OPTION=VALUE`. A name stands for all its labels."""
    path, equals, text = setting.partition("=")
    target, _, option = (word.strip() for word in path.rpartition("."))
    if not (equals and target and option and text.strip()):
        raise InputError(f"--set {setting}: write it as LABEL.OPTION=VALUE, such as jpo.iterations=500")
    value = parse_yaml(text, f"--set {setting}")
    if isinstance(value, str) and "," in value and set(value) <= set("0123456789+-.eE, "):
        value = parse_yaml(f"[{value}]", f"--set {setting}")

    for word in (attrgetter("label"), lambda choice: grid_of(choice.label) or choice.label, attrgetter("name")):
        words = [(word(pair.problem), word(pair.method)) for pair in pairs]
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
