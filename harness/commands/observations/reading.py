"""Reading all that a fit needs from one or more files: the target, the context and sigma."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from harness.commands.observations.formats import open_table
from harness.commands.observations.matching import TARGET, Observations, Shape, WrongWidth, match
from harness.commands.observations.table import DataTable, is_number
from harness.errors import InputError
from problems.base import Problem
from problems.support.options import unknown

SIGMA = "--sigma"
"""This is the key of sigma among the arrays. No context can have it as its name."""


def read_observations(
    problem: Problem, data: Path, context_files: Mapping[str, Path], sigma: str | None = None, allow_gaps: bool = False
) -> Observations:
    """Read the arrays in the shapes that the problem's own examples have.

    `sigma` is a number, a file, or the name of columns in the data file. With `allow_gaps`, missing values are NaN.
    """
    model = problem.sample(1, 0)
    shapes = {name: tuple(value.shape[1:]) for name, value in {**model.context, TARGET: model.target}.items()}
    if surplus := context_files.keys() - model.context.keys():
        raise InputError(f"--context: for {problem.name}, {unknown('context', min(surplus), model.context)}")
    own = {name: shape for name, shape in shapes.items() if name not in context_files}
    if sigma is None or is_number(sigma) or Path(sigma).expanduser().is_file():
        main = match(open_table(data, own), own, TARGET, allow_gaps)
    elif sigma.casefold() in map(str.casefold, shapes):
        raise InputError(f"--sigma {sigma}: the problem has an input of that name; give sigma another")
    else:
        main = _match_with_sigma(open_table(data, [*own, sigma]), own, sigma, shapes[TARGET], TARGET, allow_gaps)

    arrays = {name: main.arrays[name] for name in own}
    for name, path in context_files.items():
        extra = match(open_table(path, [name]), {name: shapes[name]}, name, allow_gaps)
        _check_rows(extra, path, main, data)
        arrays |= extra.arrays
    arrays = {name: arrays[name] for name in shapes}
    if sigma is not None:
        arrays[SIGMA] = _sigma(sigma, main, data, allow_gaps)
    return Observations(arrays, main.labels)


def _sigma(given: str, main: Observations, data: Path, allow_gaps: bool) -> np.ndarray:
    """Return an array with the targets' shape."""
    target = main.arrays[TARGET]
    if is_number(given):
        values = np.full((1, 1), float(given.replace(",", ".")))
    elif given in main.arrays:
        values = main.arrays[given]
    else:
        path = Path(given).expanduser()
        extra = _match_with_sigma(open_table(path, ["sigma"]), {}, "sigma", target.shape[1:], "sigma", allow_gaps)
        values = extra.arrays["sigma"]
        if len(values) > 1:  # a single row serves all examples
            _check_rows(extra, path, main, data)
    if values.shape[1:] != target.shape[1:]:
        values = values.reshape(-1, *[1] * (target.ndim - 1))
    if (invalid := (values <= 0) & ~np.isnan(target)).any():
        raise InputError(f"--sigma {given}: it must be positive, but is not in row {np.argwhere(invalid)[0, 0] + 1}")
    return np.broadcast_to(values, target.shape)


def _match_with_sigma(
    table: DataTable, shapes: Mapping[str, Shape], name: str, shape: Shape, rest: str, allow_gaps: bool
) -> Observations:
    """Match a table in which sigma has a value for each sample, or else one for each example."""
    try:
        return match(table, {**shapes, name: shape}, rest, allow_gaps)
    except WrongWidth as error:
        if error.name != name or error.width > 1:
            raise
        if not error.width:
            raise InputError(f"--sigma {name}: this is no number, no file, and no column of {table.source}") from None
    return match(table, {**shapes, name: ()}, rest, allow_gaps)


def _check_rows(extra: Observations, path: Path, main: Observations, data: Path) -> None:
    rows, wanted = len(next(iter(extra.arrays.values()))), len(main.arrays[TARGET])
    if rows != wanted:
        raise InputError(f"{path}: {rows} examples, but {data} has {wanted}")
    if extra.indexed and main.indexed and extra.labels != main.labels:
        raise InputError(f"{path}: its index differs from that of {data}; put the rows in the same order")
