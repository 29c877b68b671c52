"""`jpobench verify`: make the examples again and score the stored solutions."""

import json
from collections.abc import Iterator
from dataclasses import MISSING, fields
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from rich.console import Console
from rich.progress import track

from analysis.load_folder import Folder, read_runs
from analysis.load_parts import Rows, read_parts
from analysis.schema import CELL_KEY
from harness.display import count, say
from harness.errors import InputError
from harness.identity import plain
from harness.jobs import describe
from harness.plugins import Catalog, load_plugins
from harness.rescoring import Remade, rescore
from problems.base import Examples, Problem
from problems.catalog import PROBLEMS
from problems.options import OptionError

_MOST_FAULTS = 30
_SET = ["problem_name", "problem_options", "n", "seed"]


def verify_folder(location: str, plugins: list[Path], console: Console) -> bool:
    """Returns whether every stored loss is that of its solution."""
    folder = Folder.at(location)
    folder.require_results()
    parts = list(read_parts(folder))
    faults = [f"Damaged: {part.damage}" for part in parts if part.damage]
    rows = Rows.joined(part.rows for part in parts)
    cells = rows.cells.to_pandas()
    faults += [f"{describe(key)}: stored twice" for key in cells.loc[cells.duplicated(CELL_KEY), CELL_KEY].values]
    cells = cells[cells["status"] == "ok"].drop_duplicates(CELL_KEY, keep=False)
    catalog = load_plugins(plugins or _recorded_plugins(folder, set(cells["problem_name"])))
    problems = {key: _problem(catalog, *key) for key, _ in cells.groupby(_SET[:2])}
    stored = rows.examples.to_pandas()
    places = stored.groupby(CELL_KEY).indices

    inexact = 0
    sets = cells.groupby(_SET, dropna=False)
    for (name, options, n, seed), group in track(
        sets,
        "Verifying",
        total=sets.ngroups,
        console=console,
        transient=True,
        disable=not console.is_terminal,
    ):
        remade = Remade.of(problems[name, options], int(n), int(seed))
        for cell in group.to_dict("records"):
            key = tuple(cell[column] for column in CELL_KEY)
            table = stored.iloc[places[key]].sort_values("example")
            found = list(_structural_faults(remade.problem, remade.examples, cell, table))
            if not found:
                found, rounded = _loss_faults(remade, table)
                inexact += rounded
            faults += [f"{describe(key)}: {fault}" for fault in found]

    for fault in faults[:_MOST_FAULTS]:
        say(console, fault, "red")
    if faults:
        say(console, f"Not verified: {count(len(faults), 'fault')} in {count(len(cells))}.")
        say(console, "If the code of a problem has changed since, `jpobench status` shows its cells as stale.")
    else:
        exact = f"{inexact:,} differ by rounding alone" if inexact else "all to the last bit"
        checked = f"{count(int(cells['n'].sum()), 'example')} in {count(len(cells))}"
        say(console, f"Verified the losses of {checked}: {exact}.")
    return not faults


def _recorded_plugins(folder: Folder, names: set[str]) -> list[Path]:
    """The files that runs took these problems from. Code inside a result folder, which may be a
    stranger's, runs only if --plugin names it."""
    files = {
        planned.identity["problem_name"]: Path(planned.origins["problem"][0])
        for run in read_runs(folder).values()
        for planned in run.planned
    }
    wanted = (path for name, path in files.items() if name in names - set(PROBLEMS.names()))
    usable = (path for path in wanted if path.is_absolute() and path.is_file())
    return [path for path in usable if not path.resolve().is_relative_to(Path(folder.root).resolve())]


def _problem(catalog: Catalog, name: str, options: str) -> Problem:
    try:
        cls = catalog.problems.find(name)
    except OptionError:
        raise InputError(f'the problem "{name}" is not known here; give its file with --plugin') from None
    defaults = {field.name: plain(field.default) for field in fields(cls) if field.default is not MISSING}
    changed = {key: value for key, value in json.loads(options).items() if defaults.get(key, MISSING) != value}
    return catalog.problems.create(name, changed)


def _structural_faults(problem: Problem, examples: Examples, cell: dict, table: pd.DataFrame) -> Iterator[str]:
    if list(table["example"]) != list(range(len(examples))):
        yield "its examples are not numbered from 0 to N-1"
    for column in ("tie_atol", "tie_rtol"):
        if cell[column] != getattr(problem, column):
            yield f"{column} is stored as {cell[column]}, but the problem's is {getattr(problem, column)}"
    for column in ("x", "fit_x", *(() if examples.truth is None else ("truth",))):
        if any(np.shape(point) != (len(problem.parameters),) for point in table[column]):
            yield f"{column} does not have the problem's {len(problem.parameters)} parameters"
        elif column == "truth" and not np.allclose(np.stack(table[column]), np.asarray(examples.truth), 1e-6, 0):
            yield "the stored truth is not that of these examples"


def _loss_faults(remade: Remade, table: pd.DataFrame) -> tuple[list[str], int]:
    """The faults, and the number of examples that differ by rounding alone."""
    faults, inexact, previous = [], torch.zeros(len(table), dtype=torch.bool), None
    for points, column in (("x", "loss"), ("fit_x", "fit_loss")):
        x, stored = torch.tensor(np.stack(table[points])), torch.tensor(table[column].to_numpy(float))
        if previous and x.equal(previous[0]) and stored.equal(previous[1]):
            continue  # not refined
        previous = x, stored
        result = rescore(remade, x, stored)
        inexact |= result.inexact
        if wrong := result.wrong.nonzero().flatten().tolist():
            first, more = wrong[0], f" (and {len(wrong) - 1} more)" if len(wrong) > 1 else ""
            faults.append(
                f"example {first}{more}: {column} is stored as {stored[first]:.9g}, "
                f"but {points} gives {result.loss[first]:.9g}"
            )
    return faults, int(inexact.sum())
