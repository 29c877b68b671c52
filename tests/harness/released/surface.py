"""Lists the public surface of the installed jpobench. After a release, save its output beside this file:

python tests/harness/released/surface.py > tests/harness/released/surface-COMMIT.json
"""

import dataclasses
import inspect
import json
from importlib import import_module
from importlib.util import find_spec

import typer.main

import methods
import problems
from analysis.schema import TABLES
from harness.cli import app
from harness.planning import sweep

REQUIRED = "required"


def surface():
    """Map each thing that a program can rely on to what it is, with its position and default where it has them."""
    return dict([*python_names(), *flags(), *options(), *sweep_keys(), *columns()])


def python_names():
    for package in filter(find_spec, ("jpobench", "problems", "methods", "harness", "analysis")):
        module = import_module(package)
        for name in module.__all__:
            value = getattr(module, name)
            yield from described(f"{package}.{name}", value)
            if inspect.isclass(value) and value.__module__.split(".")[0] != "builtins":
                yield from members(f"{package}.{name}", value)
    problem = problems.get("billiards")
    task = methods.Task(problem, problem.sample(1, 0))
    yield from ((f"a Task has {name}", True) for name in dir(task) if not name.startswith("_"))


def members(path, cls):
    inherited = {name for base in cls.__mro__ if base.__module__ == "builtins" for name in dir(base)}
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for name in sorted({*dir(cls), *fields} - inherited):
        if not name.startswith("_"):
            yield from described(f"{path}.{name}", getattr(cls, name, None))


def described(path, value):
    is_constant = isinstance(value, bool | int | float | str)
    yield path, repr(value) if is_constant else "exists"
    if inspect.isfunction(value) or (inspect.isclass(value) and not issubclass(value, Exception)):
        for place, (name, parameter) in enumerate(inspect.signature(value).parameters.items()):
            if not name.startswith("_"):
                kind = parameter.kind.name.lower()
                default = "none" if kind.startswith("var") else shown(parameter.default, parameter.empty)
                yield f"{path}({name})", [f"{kind} {place}" if kind.startswith("positional") else kind, default]


def shown(default, missing):
    return REQUIRED if default is missing else repr(default)


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"jpobench {name}", "exists"
        for place, parameter in enumerate(command.params):
            default = REQUIRED if parameter.required else repr(parameter.default)
            is_repeatable = parameter.multiple or parameter.nargs == -1
            for flag in parameter.opts:
                word = flag if flag.startswith("-") else f"argument {place}"
                yield f"jpobench {name}({word})", ["repeatable" if is_repeatable else "once", default]


def options():
    for package in (problems, methods):
        for name in package.names():
            instance, path = package.get(name), f"{package.__name__} {name}"
            yield path, "exists"
            for field in dataclasses.fields(instance):
                if field.init:
                    yield f"{path}({field.name})", ["option", repr(getattr(instance, field.name))]


def sweep_keys():
    for section in ("Sweep", "ProblemEntry", "MethodEntry", "PairEntry", "Resources"):
        yield from ((f"sweep key {section}.{key}", "exists") for key in getattr(sweep, section).model_fields)


def columns():
    for table, schema in TABLES.items():
        yield from ((f"column {table}.{field.name}", str(field.type)) for field in schema)


if __name__ == "__main__":
    print("{\n" + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in surface().items()) + "\n}")
