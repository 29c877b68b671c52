"""`jpobench solve`: fit a problem to the observations in a user's file."""

import os
import re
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
from harness.commands.observations.matching import TARGET
from harness.commands.observations.reading import SIGMA, read_observations
from harness.display import count, say
from harness.errors import InputError, RunError
from harness.identity.plugins import load_plugins
from harness.planning.selection import select
from harness.planning.sweep import Sweep, option_spelling
from methods.fitting.bounds import Box
from methods.fitting.conventions import model_of_problem
from methods.fitting.dataset import Dataset, dataset_of
from methods.fitting.fit import confined
from methods.fitting.losses import loss_of
from methods.fitting.request import Request, Runner, Solution, run_as_one_batch
from methods.fitting.verdicts import AT_BOUND, STATUSES
from methods.fitting.warning import warning_text
from problems.base import Problem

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
    sigma: str | None = None,
    absolute_sigma: bool = False,
    nan_policy: str = "raise",
    loss: str = "linear",
    f_scale: float = 1.0,
    jobs: int | None = None,
    address: str | None = None,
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

    if type(simulator).loss is not Problem.loss and (sigma or nan_policy != "raise" or loss != "linear"):
        raise InputError(
            f"{simulator.name} has a loss of its own, so it takes none of --sigma, --nan-policy and --loss"
        )
    runner: Runner = run_as_one_batch
    if jobs is not None or address is not None:
        from harness.scheduling.fits import ParallelRunner

        runner = ParallelRunner(jobs, address, [(bundle, file) for bundle, file, _ in catalog.defined.values()])

    files = _context_files(context_files)
    inputs = [data, *files.values(), *([Path(sigma).expanduser()] if sigma else [])]
    _check_destination("--out", out, inputs)
    if plot is not None:
        _check_plot(plot, out, inputs)
    observed = read_observations(simulator, data, files, sigma, allow_gaps=nan_policy != "raise")
    device = devices.KIND if runner is run_as_one_batch and not devices.trial(0) else "cpu"
    dataset = _dataset(observed.arrays, device, nan_policy, loss, f_scale)
    ranges = np.array([[(p.low, p.high, p.first_guess) for p in simulator.parameters]], float)
    low, high, start = ranges.transpose(2, 0, 1)
    box = Box(low, high, start.clip(low, high) if getattr(solver, "confine", False) else start)
    model = model_of_problem(simulator, dataset, box)
    solution = Solution(Request(model, dataset, box, solver, seed, budget, absolute_sigma, errors_in_budget=True))

    names = [parameter.name for parameter in simulator.parameters]
    try:
        solution.run(runner)
    except (KeyboardInterrupt, RunError):
        if np.isfinite(solution.outcome.loss[solution.request.rows]).any():
            # An earlier, complete result under the same name is not replaced.
            unfinished = out.with_name(f"{out.stem}.partial{out.suffix}")
            _write_table(_frame(solution, names, observed.labels), unfinished)
            say(Console(stderr=True), f"Wrote the best points so far to {unfinished}.")
        raise
    _write_table(_frame(solution, names, observed.labels), out)
    _summarize(solution, names, out)
    if plot is not None:
        from harness.commands.fit_figure import draw_fits

        try:
            _write(draw_fits(solution, observed.labels, plot.suffix[1:].lower()), plot)
        except OSError as error:
            raise RunError(f"{plot} cannot be written ({error.strerror}); the fits are in {out}") from None
        say(Console(), f"Wrote {plot}.")


def _dataset(arrays: dict[str, np.ndarray], device: str, nan_policy: str, loss: str, f_scale: float) -> Dataset:
    context = {name: array for name, array in arrays.items() if name not in (TARGET, SIGMA)}
    target = torch.tensor(arrays[TARGET]).to(device)
    try:
        return dataset_of(target, context, arrays.get(SIGMA), nan_policy, loss_of(loss, f_scale))
    except ValueError as error:
        raise InputError(re.sub(r"row (\d+)", r"example \1", str(error))) from None


def _standard_errors(solution: Solution) -> np.ndarray:
    return np.sqrt(solution.covariance().diagonal(0, 1, 2))


def _frame(solution: Solution, names: list[str], labels: list[str] | None) -> pd.DataFrame:
    outcome = solution.outcome
    columns: list[tuple[str, object]] = [("example", np.arange(len(outcome.x)))]
    if labels is not None:
        columns.append(("id", [csv_text(label) for label in labels]))
    columns += zip(map(csv_text, names), outcome.x.T, strict=True)
    columns += [("loss", outcome.loss), ("success", outcome.success), ("status", outcome.status)]
    columns += zip((csv_text(f"{name}_stderr") for name in names), _standard_errors(solution).T, strict=True)
    columns.append(("confirmed", outcome.confirmed))
    return pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)


def _summarize(solution: Solution, names: list[str], out: Path) -> None:
    request, outcome, rows = solution.request, solution.outcome, solution.request.rows
    n, stderr = len(outcome.x), _standard_errors(solution)[rows]
    tally = ", ".join(f"{number:,} {status}" for status in STATUSES if (number := (outcome.status == status).sum()))
    cost = f"median loss {np.median(outcome.loss[rows]):.3g}, {outcome.calls / n:.0f} calls each"
    lines = [f"Wrote {out}: {count(n, 'example')}, {cost}.", f"Verdicts: {tally}."]
    if AT_BOUND in outcome.status and getattr(request.method, "confine", False):
        lines.append(f"To let the fits leave the problem's ranges, add --set {request.method.name}.confine=false.")
    if request.model.loss is not None:
        lines.append("There are no standard errors, because this problem's loss is not least squares.")
    elif (request.dataset.samples <= len(names)).all() and np.isinf(stderr).all():
        lines.append("The standard errors are infinite: they need more values per example than there are parameters.")
    elif undetermined := np.count_nonzero(np.isinf(stderr).any(1)):
        which = ", ".join(name for name, errors in zip(names, stderr.T, strict=True) if np.isinf(errors).any())
        lines.append(f"In {count(int(undetermined), 'example')}, the data do not determine one or more of: {which}.")
    if request.model.loss is None and (unknown_errors := int(np.isnan(stderr).any(1).sum())):
        lines.append(f"The budget left no calls for the standard errors of {count(unknown_errors, 'example')}.")
    say(Console(), "\n".join(lines))
    if message := warning_text(solution):
        warnings.warn(message, RuntimeWarning, stacklevel=2)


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
