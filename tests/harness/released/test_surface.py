"""What commit 7156832 offered, as its own code listed it in surface.json. All of it must keep working."""

import inspect
import json
from pathlib import Path
from pkgutil import resolve_name

import pytest
import typer.main

import methods
import problems
from analysis.schema import TABLES
from harness.cli import app
from harness.identity.fingerprints import plain
from harness.planning import sweep
from problems.options import options_of

RELEASED = json.loads(Path(__file__).with_name("surface.json").read_text())


@pytest.mark.parametrize(("name", "released"), RELEASED["python"].items())
def test_names_and_arguments(name, released):
    found = resolve_name(name.replace(".", ":", 1))
    if released is None:
        return
    now = {key: p for key, p in inspect.signature(found).parameters.items() if not key.startswith("_")}
    for place, (argument, kind, default) in enumerate(released):
        assert now[argument].kind.name == kind
        assert default is None or repr(now[argument].default) == default
        assert kind in ("KEYWORD_ONLY", "VAR_KEYWORD") or list(now)[place] == argument
    added = now.keys() - {argument for argument, _, _ in released}
    assert all(now[argument].default is not inspect.Parameter.empty for argument in added)


@pytest.mark.parametrize(("command", "flags"), RELEASED["flags"].items())
def test_flags(command, flags):
    assert set(flags) <= {flag for p in typer.main.get_command(app).commands[command].params for flag in p.opts}


@pytest.mark.parametrize("package", [problems, methods])
def test_options_take_their_released_values(package):
    for name, options in RELEASED[package.__name__].items():
        assert options.items() <= plain(options_of(package.get(name, **options))).items()


def test_sweep_keys_and_stored_columns():
    for section, keys in RELEASED["sweep keys"].items():
        assert set(keys) <= getattr(sweep, section).model_fields.keys()
    for name, columns in RELEASED["columns"].items():
        assert columns.items() <= {field.name: str(field.type) for field in TABLES[name]}.items()


def test_a_task_has_its_released_attributes():
    problem = problems.get("billiards")
    task = methods.Task(problem, problem.sample(1, 0))
    assert {"n", "d", "start", "low", "high", "context", "target", "rng", "least_squares", "network"} <= set(dir(task))
