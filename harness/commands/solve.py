"""`jpobench solve`: fit a problem to the observations in a user's file."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from rich.console import Console

from analysis.atomic import write_atomically
from analysis.tables.formats import csv_text
from harness.cell import devices
from harness.commands.observations.formats import open_table
from harness.commands.observations.matching import TARGET, Observations, match
from harness.display import count, say
from harness.errors import InputError, RunError
from harness.identity.plugins import load_plugins
from harness.planning.selection import select
from harness.planning.sweep import Sweep, option_spelling
from methods.fitting.bounds import Box
from methods.fitting.data import Data
from methods.fitting.fit import Fit, confined
from methods.fitting.model import model_of_problem
from methods.fitting.verdicts import AT_BOUND, STATUSES
from problems.base import Examples, Problem
from problems.support.options import unknown

PLOT_FORMATS = ("png", "pdf", "svg")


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
    plot: Path | None = None,
) -> None:
    if budget is not None and budget < 1:
        raise InputError(f"--budget must be at least 1, not {budget}")
    catalog = load_plugins(plugins)
    chosen = {
        "problems": [catalog.problems.canonical(problem)],
        "methods": [catalog.methods.canonical(method)],
    }
    flags = Sweep.model_validate({**chosen, "sizes": [1]})
    (pair,) = select(Sweep(), flags, settings, catalog, source="solve", borrow=True)
    simulator = catalog.problems.create(pair.problem.name, pair.problem.options)
    solver = catalog.methods.create(pair.method.name, pair.method.options)
    if "confine" not in map(option_spelling, pair.method.options):
        solver = confined(solver)

    files = _context_files(context_files)
    _check_destination("--out", out, [data, *files.values()])
    if plot is not None:
        _check_plot(plot, out, [data, *files.values()])
    observed = read_observations(simulator, data, files)
    tensors = {name: torch.tensor(array, dtype=simulator.dtype) for name, array in observed.arrays.items()}
    target = tensors.pop(TARGET)
    examples = Examples(tensors, target).to("cpu" if devices.trial(0) else devices.KIND)
    low, high, start = np.array([[(p.low, p.high, p.first_guess) for p in simulator.parameters]], float).transpose(
        2, 0, 1
    )
    box = Box(low, high, start.clip(low, high) if getattr(solver, "confine", False) else start)
    fit = Fit(model_of_problem(simulator), Data(examples.context, examples.target), box, solver, budget)
    fit.run(seed, progress=True)

    names = [parameter.name for parameter in simulator.parameters]
    stderr = np.sqrt(fit.covariance(False, fit.last_call).diagonal(0, 1, 2))
    _write_table(_frame(fit, stderr, names, observed.labels), out)
    _summarize(fit, stderr, names, out)
    if plot is not None:
        from harness.commands.fit_figure import draw_fits

        try:
            _write(draw_fits(fit, observed.labels, plot.suffix[1:].lower()), plot)
        except OSError as error:
            raise RunError(f"{plot} cannot be written ({error.strerror}); the fits are in {out}") from None
        say(Console(), f"Wrote {plot}.")


def _frame(fit: Fit, stderr: np.ndarray, names: list[str], labels: list[str] | None) -> pd.DataFrame:
    columns: list[tuple[str, object]] = [("example", np.arange(len(fit.x)))]
    if labels is not None:
        columns.append(("id", [csv_text(label) for label in labels]))
    columns += zip(map(csv_text, names), fit.x.T, strict=True)
    columns += [("loss", fit.loss), ("success", fit.success), ("status", fit.status)]
    columns += zip((csv_text(f"{name}_stderr") for name in names), stderr.T, strict=True)
    return pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)


def _summarize(fit: Fit, stderr: np.ndarray, names: list[str], out: Path) -> None:
    n = len(fit.x)
    tally = ", ".join(f"{number:,} {status}" for status in STATUSES if (number := (fit.status == status).sum()))
    cost = f"median loss {np.median(fit.loss):.3g}, {fit.model.calls / n:.0f} calls each"
    lines = [f"Wrote {out}: {count(n, 'example')}, {cost}.", f"Verdicts: {tally}."]
    if AT_BOUND in fit.status and getattr(fit.method, "confine", False):
        lines.append(f"To let the fits leave the problem's ranges, add --set {fit.method.name}.confine=false.")
    if fit.model.loss is not None:
        lines.append("There are no standard errors, because this problem's loss is not least squares.")
    elif (fit.data.samples <= len(names)).all():
        lines.append("The standard errors are infinite: they need more values per example than there are parameters.")
    elif undetermined := np.count_nonzero(np.isinf(stderr).any(1)):
        which = ", ".join(name for name, errors in zip(names, stderr.T, strict=True) if np.isinf(errors).any())
        lines.append(f"In {count(int(undetermined), 'example')}, the data do not determine one or more of: {which}.")
    if fit.model.loss is None and (unknown_errors := int(np.isnan(stderr).any(1).sum())):
        lines.append(f"The budget left no calls for the standard errors of {count(unknown_errors, 'example')}.")
    say(Console(), "\n".join(lines))
    if complaint := fit.complaint():
        warnings.warn(complaint, RuntimeWarning, stacklevel=2)


def read_observations(problem: Problem, data: Path, context_files: dict[str, Path]) -> Observations:
    """Read the target and the context, in the shapes that the problem's own examples have."""
    model = problem.sample(1, 0)
    shapes = {name: tuple(value.shape[1:]) for name, value in {**model.context, TARGET: model.target}.items()}
    if surplus := context_files.keys() - model.context.keys():
        raise InputError(f"--context: for {problem.name}, {unknown('context', min(surplus), model.context)}")
    own = {name: shape for name, shape in shapes.items() if name not in context_files}
    main = match(open_table(data, own), own, TARGET)
    arrays = dict(main.arrays)
    for name, path in context_files.items():
        extra = match(open_table(path, [name]), {name: shapes[name]}, name)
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


def _check_plot(plot: Path, out: Path, inputs: list[Path]) -> None:
    _check_destination("--plot", plot, inputs)
    if plot.suffix[1:].lower() not in PLOT_FORMATS:
        raise InputError(f"--plot {plot}: the name must end in .{', .'.join(PLOT_FORMATS)}")
    if os.path.realpath(plot) == os.path.realpath(out):
        raise InputError(f"--plot {plot}: this is also --out; choose another name")


def _check_destination(flag: str, path: Path, inputs: list[Path]) -> None:
    if path.is_dir():
        example = path / ("fit.csv" if flag == "--out" else "fit.png")
        raise InputError(f"{flag} {path}: this is a folder; name a file, such as {example}")
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise InputError(f"{flag} {path}: this would overwrite the data; choose another name")
    nearest = next(folder for folder in path.absolute().parents if os.path.lexists(folder))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"{flag} {path}: cannot be written, because {nearest} is not a writable folder")


def _write_table(frame: pd.DataFrame, out: Path) -> None:
    text = frame.to_csv(index=False, lineterminator="\n")
    try:
        _write(text.encode(), out)
    except OSError as error:
        print(text, end="")
        raise RunError(f"{out} cannot be written ({error.strerror}), so the result is printed above") from None


def _write(content: bytes, path: Path) -> None:
    # A link, a pipe or a device is written through; a plain file is replaced in one step.
    if path.is_symlink() or (path.exists() and not path.is_file()):
        path.write_bytes(content)
    else:
        write_atomically(path, content)
