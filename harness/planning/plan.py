"""Turns a sweep and its flags into checked pairings with their identities. Nothing is started or written."""

import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from analysis.loading.folder import Planned
from harness.cell.messages import CellTemplate, Component
from harness.cell.provenance import commit
from harness.errors import InputError
from harness.identity.built_in import MEASURING_MODULE
from harness.identity.fingerprints import (
    fingerprinted,
    options_at_default,
    options_json,
    problem_columns,
    to_json,
    to_jsonable,
)
from harness.identity.plugins import Catalog, load_plugins
from harness.identity.snapshots import take_snapshot
from harness.identity.sources import OUR_PACKAGES, package_of
from harness.planning.selection import Choice, Pair, select
from harness.planning.sweep import MOST_CELLS, Resources, Sweep
from harness.planning.sweep_file import is_preset, read_sweep
from harness.planning.user_objects import UserObject, find_object
from methods.base import Method
from problems.base import Problem
from problems.measured import MeasuredProblem, check_size, content_of, measurements_of, with_content
from problems.support.options import OptionError
from problems.support.registry import Registry

_WORKER_MODULES = (MEASURING_MODULE, "harness.cell.messages", "analysis.schema")
"""A worker must have the same source of these as the driver, whatever the cell."""
_MANY_NUMBERS = 1000
"""A method given as an object gets a note if its arrays hold more numbers than this."""


@dataclass(frozen=True)
class Pairing:
    """All cells of one problem and one method."""

    asked: Pair
    template: CellTemplate
    planned: Planned
    problem: Problem
    gpu_from: int | None
    """The smallest N at which the problem or the method gains from a GPU."""

    def request(self, n: int) -> Resources:
        """Return what a cell of this size reserves. `gpus` is None if it takes a GPU only where there is one."""
        asked, gains = self.asked.resources, self.gpu_from is not None and n >= self.gpu_from
        return asked if asked.gpus is not None or gains else asked.model_copy(update={"gpus": 0})


@dataclass(frozen=True)
class Plan:
    name: str
    pairings: list[Pairing]
    plugins: list[Path]
    notes: list[str]


def make_plan(
    name: str | os.PathLike[str] | None, flags: Sweep, settings: Sequence[str] = (), given: Sequence[UserObject] = ()
) -> Plan:
    """Plan a preset or sweep file, or the flags alone if `name` is None. `settings` holds the values of --set."""
    sweep = None if name is None else read_sweep(name)
    files = [*(sweep.plugins if sweep else []), *flags.plugins]
    # With no sweep, the plug-ins supply the problems or methods that the flags do not name, so all must load.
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
    used = {part.name for pairing in pairings for part in (pairing.template.problem, pairing.template.method)}
    for name in (vars(cls)["name"] for cls in catalog.defined):
        if name not in used:
            yield f'"{name}" is defined by a plug-in but is not part of this run (see --methods, --problems).'
    for method in (pairing.template.method for pairing in pairings):
        if method.snapshot and method.snapshot.untraced_elements > _MANY_NUMBERS:
            yield (
                f'"{method.name}" holds arrays of {method.snapshot.untraced_elements:,} numbers from before the '
                "run. If simulations went into them, those are not counted: make such data in solve()."
            )


def _from_flags_alone(flags: Sweep, catalog: Catalog) -> tuple[Sweep, Sweep]:
    """Return a sweep and complete flags. What the flags omit comes from the plug-ins, or else from `quick`."""
    quick = read_sweep("quick")
    problems = [cls.name for cls in catalog.defined if issubclass(cls, Problem)]
    methods = [cls.name for cls in catalog.defined if issubclass(cls, Method)]
    methods = ["bfgs", *methods] if methods else list(quick.methods)
    defaults = Sweep.model_validate({"problems": problems or list(quick.problems), "methods": methods})
    lists = {"problems": flags.problems or defaults.problems, "methods": flags.methods or defaults.methods}
    return Sweep(sizes=quick.sizes, seeds=quick.seeds), flags.model_copy(update=lists)


def _pairings(pairs: list[Pair], catalog: Catalog, given: Sequence[UserObject]) -> Iterator[Pairing]:
    reader, revision = catalog.reader, commit()
    shared = {file: digest for module in _WORKER_MODULES for file, digest in reader.digests(module).items()}
    cache: dict[tuple[str, str], _Configured] = {}

    def configure(choice: Choice, registry: Registry[Any]) -> _Configured:
        key = registry.kind, to_json([choice.label, to_jsonable(choice.options)])
        if key not in cache:
            user_object = find_object(given, registry.kind, choice.label, choice.name)
            cache[key] = _configure(choice, registry, catalog, user_object)
        return cache[key]

    for pair in pairs:
        sides = {
            "problem": configure(pair.problem, catalog.problems),
            "method": configure(pair.method, catalog.methods),
        }
        problem, method = (side.instance for side in sides.values())
        origins = {kind: side.origin for kind, side in sides.items()}
        settings = {
            "problem_name": pair.problem.name,
            **problem_columns(problem),
            "method_name": pair.method.name,
            "method_options": options_json(method),
            "budget": pair.budget,
            "refinement": pair.refinement,
        }
        if isinstance(problem, MeasuredProblem):
            check_size(problem, max(pair.sizes))
        if not isinstance(problem.version, int):
            raise OptionError(f"{problem.name}: version must be a whole number, not {problem.version!r}")
        try:
            defaults = {"problem": options_at_default(problem), "method": options_at_default(method)}
            identity = fingerprinted(settings, origins, defaults, reader)
        except (OSError, SyntaxError) as error:
            raise InputError(f"{pair.method.label} on {pair.problem.label}: {error}") from None
        sources = json.loads(identity["sources"])
        template = CellTemplate(
            problem=sides["problem"].component,
            method=sides["method"].component,
            columns={**identity, **_descriptive_columns(problem), "commit": revision},
            installed={**shared, **_installed_sources(sources, origins, catalog)},
        )
        data_file = os.path.abspath(os.path.expanduser(problem.file)) if isinstance(problem, MeasuredProblem) else None
        planned = Planned(
            pair.problem.label, pair.method.label, [*pair.sizes], [*pair.seeds], identity, origins, data_file
        )
        yield Pairing(pair, template, planned, problem, _gpu_from(problem, method))


def _gpu_from(*components: Problem | Method) -> int | None:
    for part in components:
        if part.gpu_from is not None and type(part.gpu_from) is not int:
            raise OptionError(f"{part.name}: gpu_from must be a number of examples or None, not {part.gpu_from!r}")
    return min((part.gpu_from for part in components if part.gpu_from is not None), default=None)


def _installed_sources(sources: dict[str, str], origins: dict[str, list[str]], catalog: Catalog) -> dict[str, str]:
    """Select the sources that are not sent with the job, which a worker must have installed."""
    packages = {*OUR_PACKAGES, *(module.partition(".")[0] for module, _ in origins.values())}
    bundled = {file for bundle, _, _ in catalog.defined.values() for file in bundle.files}
    return {
        key: digest
        for key, digest in sources.items()
        if (file := key.partition(":")[0]) not in bundled and package_of(file) in packages
    }


def _descriptive_columns(problem: Problem) -> dict[str, Any]:
    for attribute, first, second in (("judged_by", "loss", "error"), ("solved_by", "descent", "truth")):
        if (value := getattr(problem, attribute)) not in (first, second):
            raise OptionError(f'{problem.name}: {attribute} must be "{first}" or "{second}", not {value!r}')
    return {
        "parameters": [parameter.name for parameter in problem.parameters],
        "low": [float(parameter.low) for parameter in problem.parameters],
        "high": [float(parameter.high) for parameter in problem.parameters],
        "start": [float(parameter.first_guess) for parameter in problem.parameters],
        "judged_by": problem.judged_by,
        "solved_by": problem.solved_by,
        "measurements": len(measurements_of(problem)) if isinstance(problem, MeasuredProblem) else None,
        "tie_atol": float(problem.tie_atol),
        "tie_rtol": float(problem.tie_rtol),
    }


class _Configured(NamedTuple):
    """A problem or a method with its options, how a worker makes it, and the module or file and name of its class."""

    instance: Any
    component: Component
    origin: list[str]


def _configure(choice: Choice, registry: Registry[Any], catalog: Catalog, given: UserObject | None) -> _Configured:
    instance = given.configured(choice.options) if given else registry.create(choice.name, choice.options)
    cls = type(instance)
    component = Component(choice.label, choice.name, choice.options, catalog.defined.get(cls))
    if isinstance(instance, MeasuredProblem):
        instance = with_content(instance, None)  # an instance from a notebook may have read an earlier file
        component = replace(component, data=np.frombuffer(content_of(instance), np.uint8))
    if given:
        try:
            snapshot = take_snapshot(instance, catalog.reader)
        except Exception as error:
            raise InputError(
                f"{cls.__name__} cannot be copied with all that it uses ({type(error).__name__}: {error}); "
                "make that inside its functions, or put the class in a file and give that as a plug-in"
            ) from error
        origin = catalog.reader.add_in_memory(f"the {registry.kind} {cls.__name__}", snapshot.stub)
        return _Configured(instance, replace(component, options={}, snapshot=snapshot), [origin, ""])
    if component.plugin:
        bundle, file, attribute = component.plugin
        return _Configured(instance, component, [str(Path(bundle.folder, file)), attribute])
    return _Configured(instance, component, [cls.__module__, cls.__name__])


def sweep_text(plan: Plan) -> str:
    """Write a sweep file that repeats the plan, even if the presets change later."""

    def entry(choice: Choice) -> dict[str, Any]:
        return {} if choice.name == choice.label else {"name": choice.name}

    pairs = [pairing.asked for pairing in plan.pairings]
    methods = {pair.method.label: entry(pair.method) for pair in pairs}
    problems: dict[str, Any] = {}
    for pair in pairs:
        skipped = {label: {"skip": True} for label in methods}
        problem = _without_empty(
            {**entry(pair.problem), "options": to_jsonable(pair.problem.options), "methods": skipped}
        )
        is_range = pair.seeds[-1] == len(pair.seeds) - 1
        problems.setdefault(pair.problem.label, problem)["methods"][pair.method.label] = _without_empty(
            {
                "sizes": list(pair.sizes),
                "seeds": len(pair.seeds) if is_range else list(pair.seeds),
                "options": to_jsonable(pair.method.options),
                "refinement": None if pair.refinement == "bfgs" else pair.refinement,
                "resources": pair.resources.model_dump(exclude_none=True),
                "timeout": pair.timeout,
            }
        )
    plugins = [str(path) for path in plan.plugins]
    content = _without_empty({"plugins": plugins, "budget": pairs[0].budget, "methods": methods, "problems": problems})
    return yaml.safe_dump(content, sort_keys=False, default_flow_style=None, allow_unicode=True, width=110)


def _without_empty(content: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in content.items() if value}
