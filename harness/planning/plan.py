"""From what the user asked for to checked, fingerprinted pairings. Nothing is started or written."""

import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from analysis.loading.folder import Planned
from harness.cell.messages import Component, Recipe
from harness.cell.provenance import commit
from harness.errors import InputError
from harness.identity.built_in import MEASURING_MODULE
from harness.identity.fingerprints import at_defaults, fingerprinted, options_column, plain, problem_columns, to_json
from harness.identity.plugins import Catalog, load_plugins
from harness.identity.snapshots import take_snapshot
from harness.identity.sources import OUR_PACKAGES
from harness.planning.given import Given, found_among
from harness.planning.selection import Choice, Pair, select
from harness.planning.sweep import MOST_CELLS, Resources, Sweep
from harness.planning.sweep_file import is_preset, read_sweep
from methods.base import Method
from problems.base import Problem
from problems.options import OptionError
from problems.registry import Registry

_MANY_NUMBERS = 1000


@dataclass(frozen=True)
class Pairing:
    """All cells of one problem and one method."""

    asked: Pair
    recipe: Recipe
    planned: Planned
    problem: Problem
    gpu_from: int | None
    """The N from which its problem or its method gains from a GPU."""

    def request(self, n: int) -> Resources:
        """What a cell reserves. Its `gpus` are None where it takes one if there is one."""
        asked, gains = self.asked.resources, self.gpu_from is not None and n >= self.gpu_from
        return asked if asked.gpus is not None or gains else asked.model_copy(update={"gpus": 0})


@dataclass(frozen=True)
class Plan:
    name: str
    pairings: list[Pairing]
    plugins: list[Path]
    notes: list[str]


def make_plan(
    name: str | os.PathLike[str] | None, flags: Sweep, settings: Sequence[str] = (), given: Sequence[Given] = ()
) -> Plan:
    sweep = None if name is None else read_sweep(name)
    files = [*(sweep.plugins if sweep else []), *flags.plugins]
    # With no sweep, what the flags leave open is asked of every plug-in.
    catalog = load_plugins(files, all_needed=sweep is None and not (flags.problems and flags.methods))
    catalog = replace(
        catalog,
        problems=catalog.problems.extended(each.cls for each in given if each.kind == "problem"),
        methods=catalog.methods.extended(each.cls for each in given if each.kind == "method"),
    )
    source = "the command line" if name is None else os.fspath(name)
    if sweep is None:
        sweep, flags = _from_flags_alone(flags, catalog)
    pairs = select(sweep, flags, settings, catalog, source=source, borrow=name is None or is_preset(name))
    count = sum(len(pair.sizes) * len(pair.seeds) for pair in pairs)
    if count > MOST_CELLS:
        raise InputError(f"{source}: {count:,} cells are too many; a sweep may have at most {MOST_CELLS:,}")
    try:
        pairings = list(_pairings(pairs, catalog, given))
    except OptionError as error:
        raise InputError(str(error) if name is None or settings else f"{source}: {error}") from None
    paths = dict.fromkeys(Path(file).expanduser().resolve() for file in files)
    return Plan(
        name="custom" if name is None else Path(source.casefold() if is_preset(name) else source).stem,
        pairings=pairings,
        plugins=[path for path in paths if all(plugin.path != path for plugin in catalog.broken)],
        notes=list(dict.fromkeys(_notes(pairings, catalog))),
    )


def _notes(pairings: list[Pairing], catalog: Catalog) -> Iterator[str]:
    yield from (f"Left out, since this run needs nothing of it: {plugin.reason}" for plugin in catalog.broken)
    used = {part.name for pairing in pairings for part in (pairing.recipe.problem, pairing.recipe.method)}
    for name in (vars(cls)["name"] for cls in catalog.defined):
        if name not in used:
            yield f'"{name}" is defined by a plug-in but is not part of this run (see --methods, --problems).'
    for method in (pairing.recipe.method for pairing in pairings):
        if method.snapshot and method.snapshot.unexplained_numbers > _MANY_NUMBERS:
            yield (
                f'"{method.name}" holds arrays of {method.snapshot.unexplained_numbers:,} numbers from before the '
                "run. If simulations went into them, those are not counted: make such data in solve()."
            )


def _from_flags_alone(flags: Sweep, catalog: Catalog) -> tuple[Sweep, Sweep]:
    """What the flags leave open comes from the plug-ins, or else from the grid of `quick`."""
    quick = read_sweep("quick")
    problems = [cls.name for cls in catalog.defined if issubclass(cls, Problem)]
    methods = [cls.name for cls in catalog.defined if issubclass(cls, Method)]
    defaults = Sweep.model_validate(
        {
            "problems": problems or list(quick.problems),
            "methods": ["bfgs", *methods] if methods else list(quick.methods),
        }
    )
    lists = {"problems": flags.problems or defaults.problems, "methods": flags.methods or defaults.methods}
    return Sweep(sizes=quick.sizes, seeds=quick.seeds), flags.model_copy(update=lists)


def _pairings(pairs: list[Pair], catalog: Catalog, given: Sequence[Given]) -> Iterator[Pairing]:
    reader, revision = catalog.reader, commit()
    shared = {
        **reader.digests(MEASURING_MODULE),
        **reader.digests("harness.cell.messages"),
        **reader.digests("analysis.schema"),
    }
    made: dict[tuple[str, str], _Made] = {}

    def make(choice: Choice, registry: Registry[Any]) -> _Made:
        key = registry.kind, to_json([choice.label, plain(choice.options)])
        if key not in made:
            made[key] = _make(choice, registry, catalog, found_among(given, registry.kind, choice.label, choice.name))
        return made[key]

    for pair in pairs:
        sides = {"problem": make(pair.problem, catalog.problems), "method": make(pair.method, catalog.methods)}
        problem, method = (side.configured for side in sides.values())
        origins = {kind: side.origin for kind, side in sides.items()}
        settings = {
            "problem_name": pair.problem.name,
            **problem_columns(problem),
            "method_name": pair.method.name,
            "method_options": options_column(method),
            "budget": pair.budget,
        }
        if not isinstance(problem.version, int):
            raise OptionError(f"{problem.name}: version must be a whole number, not {problem.version!r}")
        try:
            defaults = {"problem": at_defaults(problem), "method": at_defaults(method)}
            identity = fingerprinted(settings, origins, defaults, reader)
        except (OSError, SyntaxError) as error:
            raise InputError(f"{pair.method.label} on {pair.problem.label}: {error}") from None
        sources = json.loads(identity["sources"])
        recipe = Recipe(
            problem=sides["problem"].component,
            method=sides["method"].component,
            columns={**identity, **_described(problem), "commit": revision},
            installed={**shared, **_installed(sources, origins, catalog)},
        )
        planned = Planned(pair.problem.label, pair.method.label, [*pair.sizes], [*pair.seeds], identity, origins)
        yield Pairing(pair, recipe, planned, problem, _gpu_from(problem, method))


def _gpu_from(*declaring: Problem | Method) -> int | None:
    for part in declaring:
        if part.gpu_from is not None and type(part.gpu_from) is not int:
            raise OptionError(f"{part.name}: gpu_from must be a number of examples or None, not {part.gpu_from!r}")
    return min((part.gpu_from for part in declaring if part.gpu_from is not None), default=None)


def _installed(sources: dict[str, str], origins: dict[str, list[str]], catalog: Catalog) -> dict[str, str]:
    """Those of the sources that do not travel with the job, and that a worker must have too."""
    packages = {*OUR_PACKAGES, *(module.partition(".")[0] for module, _ in origins.values())}
    travelling = {file for parcel, _, _ in catalog.homes.values() for file in parcel.files}
    return {
        key: digest
        for key, digest in sources.items()
        if (file := key.partition(":")[0]) not in travelling and file.removesuffix(".py").split("/")[0] in packages
    }


def _described(problem: Problem) -> dict[str, Any]:
    if problem.judged_by not in ("loss", "error"):
        raise OptionError(f'{problem.name}: judged_by must be "loss" or "error", not {problem.judged_by!r}')
    return {
        "parameters": [parameter.name for parameter in problem.parameters],
        "low": [float(parameter.low) for parameter in problem.parameters],
        "high": [float(parameter.high) for parameter in problem.parameters],
        "start": [float(parameter.first_guess) for parameter in problem.parameters],
        "judged_by": problem.judged_by,
        "tie_atol": float(problem.tie_atol),
        "tie_rtol": float(problem.tie_rtol),
    }


class _Made(NamedTuple):
    configured: Any
    component: Component
    origin: list[str]


def _make(choice: Choice, registry: Registry[Any], catalog: Catalog, given: Given | None) -> _Made:
    configured = given.configured(choice.options) if given else registry.create(choice.name, choice.options)
    cls = type(configured)
    component = Component(choice.label, choice.name, choice.options, catalog.homes.get(cls))
    if given:
        try:
            snapshot = take_snapshot(configured, catalog.reader)
        except Exception as error:
            raise InputError(
                f"{cls.__name__} cannot be copied with all that it uses ({type(error).__name__}: {error}); "
                "make that inside its functions, or put the class in a file and give that as a plug-in"
            ) from error
        origin = catalog.reader.hold(f"the {registry.kind} {cls.__name__}", snapshot.stand_in)
        return _Made(configured, replace(component, options={}, snapshot=snapshot), [origin, ""])
    if component.home:
        parcel, file, attribute = component.home
        return _Made(configured, component, [str(Path(parcel.folder, file)), attribute])
    return _Made(configured, component, [cls.__module__, cls.__name__])


def sweep_text(plan: Plan) -> str:
    """A sweep file that repeats the plan, whatever the presets say later."""

    def entry(choice: Choice) -> dict[str, Any]:
        return {} if choice.name == choice.label else {"name": choice.name}

    pairs = [pairing.asked for pairing in plan.pairings]
    methods = {pair.method.label: entry(pair.method) for pair in pairs}
    problems: dict[str, Any] = {}
    for pair in pairs:
        skipped = {label: {"skip": True} for label in methods}
        given = _filled({**entry(pair.problem), "options": plain(pair.problem.options), "methods": skipped})
        counted = pair.seeds[-1] == len(pair.seeds) - 1
        problems.setdefault(pair.problem.label, given)["methods"][pair.method.label] = _filled(
            {
                "sizes": list(pair.sizes),
                "seeds": len(pair.seeds) if counted else list(pair.seeds),
                "options": plain(pair.method.options),
                "resources": pair.resources.model_dump(exclude_none=True),
                "timeout": pair.timeout,
            }
        )
    plugins = [str(path) for path in plan.plugins]
    content = _filled({"plugins": plugins, "budget": pairs[0].budget, "methods": methods, "problems": problems})
    return yaml.safe_dump(content, sort_keys=False, default_flow_style=None, allow_unicode=True, width=110)


def _filled(content: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in content.items() if value}
