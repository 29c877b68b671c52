"""`jpobench solve`: fit a problem to the observations in a user's file."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from analysis.tables.formats import csv_text
from harness.commands.observations.formats import open_table
from harness.commands.observations.matching import TARGET, Observations, match
from harness.errors import InputError, RunError
from harness.identity.plugins import load_plugins
from harness.planning.selection import select
from harness.planning.sweep import Sweep
from methods.fitting.progress import showing_progress
from methods.machinery.meter import to_numpy
from methods.machinery.stages import run_unmeasured
from methods.task import Task
from problems.base import Examples, Problem
from problems.options import unknown

MOST_EXAMPLES = 100_000


def fit_file(
    problem: str,
    data: Path,
    out: Path,
    *,
    method: str = "auto",
    plugins: Sequence[Path] = (),
    settings: Sequence[str] = (),
    budget: int | None = None,
    seed: int = 0,
    context_files: Sequence[str] = (),
) -> None:
    if budget is not None and budget < 1:
        raise InputError(f"--budget must be at least 1, not {budget}")
    catalog = load_plugins(plugins)
    names = {
        "problems": [catalog.problems.canonical(problem)],
        "methods": [catalog.methods.canonical(method)],
    }
    flags = Sweep.model_validate({**names, "sizes": [1]})
    (pair,) = select(Sweep(), flags, settings, catalog, source="solve", borrow=True)
    simulator = catalog.problems.create(pair.problem.name, pair.problem.options)
    solver = catalog.methods.create(pair.method.name, pair.method.options)

    files = _context_files(context_files)
    _check_destination(out, [data, *files.values()])
    observed = read_observations(simulator, data, files)
    tensors = {name: torch.tensor(array, dtype=simulator.dtype) for name, array in observed.arrays.items()}
    target = tensors.pop(TARGET)
    examples = Examples(tensors, target).to("cuda" if torch.cuda.is_available() else "cpu")
    task = Task(simulator, examples, seed=seed, budget=budget)
    with showing_progress(solver.name, task):
        run_unmeasured(solver, task)

    loss = to_numpy(task.best_loss)
    columns: list[tuple[str, object]] = [("example", np.arange(task.n))]
    if observed.labels is not None:
        columns.append(("id", [csv_text(label) for label in observed.labels]))
    columns += zip((csv_text(p.name) for p in simulator.parameters), to_numpy(task.best_x).T, strict=True)
    _write(pd.concat([pd.Series(values, name=name) for name, values in [*columns, ("loss", loss)]], axis=1), out)
    print(f"Wrote {out}: {task.n} examples, median loss {np.median(loss):.3g}, {task.calls / task.n:.0f} calls each.")
    if diverged := int(np.isinf(loss).sum()):
        print(f"{diverged} of them have an infinite loss: the simulation diverged at every point tried.")


def read_observations(problem: Problem, data: Path, context_files: dict[str, Path]) -> Observations:
    """The target and the context, in the shapes that the problem's own examples have."""
    table = open_table(data)
    if len(table) > MOST_EXAMPLES:
        raise InputError(f"{data}: {len(table):,} examples are past the limit of {MOST_EXAMPLES:,}; split the file")
    model = problem.sample(1, 0)
    shapes = {name: tuple(value.shape[1:]) for name, value in {**model.context, TARGET: model.target}.items()}
    for name in context_files.keys() - model.context.keys():
        raise InputError(f"--context: for {problem.name}, {unknown('context', name, model.context)}")
    main = match(table, {name: shape for name, shape in shapes.items() if name not in context_files}, TARGET)
    arrays = dict(main.arrays)
    for name, path in context_files.items():
        extra = match(open_table(path), {name: shapes[name]}, name)
        if len(extra.arrays[name]) != len(arrays[TARGET]):
            raise InputError(f"{path}: {len(extra.arrays[name])} examples, but {data} has {len(arrays[TARGET])}")
        if extra.indexed and main.indexed and extra.labels != main.labels:
            raise InputError(f"{path}: its index differs from that of {data}; put the rows in the same order")
        arrays |= extra.arrays
    return Observations({name: arrays[name] for name in shapes}, main.labels)


def _context_files(arguments: Sequence[str]) -> dict[str, Path]:
    files = {}
    for argument in arguments:
        name, _, path = argument.partition("=")
        if not path or name in files:
            raise InputError(f"--context {argument}: write NAME=FILE, once for each name")
        files[name] = Path(path).expanduser()
    return files


def _check_destination(out: Path, inputs: list[Path]) -> None:
    if out.is_dir():
        raise InputError(f"--out {out}: this is a folder; name a file, such as {out / 'fit.csv'}")
    if out.exists() and any(path.exists() and out.samefile(path) for path in inputs):
        raise InputError(f"--out {out}: this would overwrite the data; choose another name")
    nearest = next(folder for folder in out.absolute().parents if os.path.lexists(folder))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"--out {out}: cannot be written, because {nearest} is not a writable folder")


def _write(frame: pd.DataFrame, out: Path) -> None:
    text = frame.to_csv(index=False, lineterminator="\n")
    # A link, a pipe or a device is written through; a plain file is replaced in one step.
    direct = out.is_symlink() or (out.exists() and not out.is_file())
    partial = out if direct else out.with_name(f".{os.getpid()}.jpobench-part")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        partial.write_text(text, encoding="utf-8")
        if partial != out:
            partial.replace(out)
    except OSError as error:
        print(text, end="")
        raise RunError(f"{out} cannot be written ({error.strerror}), so the result is printed above") from None
