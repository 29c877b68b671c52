"""Whether stored losses are those of the stored solutions, as far as rounding lets anyone tell."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from harness.cell.examples import Sample
from methods.machinery.objective import Objective
from problems.base import Context, Examples, Problem

if TYPE_CHECKING:  # workers import this module, and have no use for pandas
    import pandas as pd

_ULPS = 16
"""The size of the disturbances, in units of the last place."""
_TRIALS = (2, 24)
"""A few clear most examples. The rest get more, since among thousands some draw small disturbances."""
MARGIN = 30


@dataclass(frozen=True)
class Rescored:
    loss: Tensor
    wrong: Tensor
    """Examples whose stored loss differs by more than rounding explains."""
    inexact: Tensor
    """Examples whose stored loss differs, but within that."""


def rescore(remade: Sample, x: Tensor, stored: Tensor) -> Rescored:
    """Another machine rounds otherwise, and a chaotic simulator magnifies that by a factor that differs
    from example to example. So where losses differ, the factor is measured by disturbing the inputs.
    If half of them agree to the last bit, this machine rounds alike, and the rest must at least tie."""
    problem, examples = remade.problem, remade.examples
    x = x.to(problem.dtype)
    loss = Objective(problem, examples.context, examples.target).evaluate(x).loss.double()
    differs = loss != stored
    wrong = differs.clone()
    for trials in _TRIALS:
        for rows in wrong.nonzero().flatten().split(problem.chunk_size) if wrong.any() else ():
            is_explained = (loss[rows] - stored[rows]).abs() <= MARGIN * _spread(remade, x, rows, trials)
            # A loss cannot change its sign by rounding, however small it is.
            wrong[rows] = ~is_explained | ((stored[rows] < 0) & (loss[rows] >= 0))
    if 2 * differs.sum() <= len(differs):
        wrong |= differs & ~torch.isclose(stored, loss, rtol=problem.tie_rtol, atol=problem.tie_atol)
    return Rescored(loss, wrong, differs & ~wrong)


def disturber(problem: Problem) -> Callable[[Tensor], Tensor]:
    """A function that changes the last bits of a tensor, in another way each time."""
    generator, size = torch.Generator().manual_seed(0), _ULPS * torch.finfo(problem.dtype).eps

    def disturbed(value: Tensor) -> Tensor:
        if not value.is_floating_point():
            return value
        return value * (1 + size * torch.randn(value.shape, generator=generator, dtype=value.dtype))

    return disturbed


@torch.no_grad()
def _spread(remade: Sample, x: Tensor, rows: Tensor, trials: int) -> Tensor:
    """How far the loss moves when all that goes into it is disturbed in its last bits."""
    problem, examples = remade.problem, remade.examples
    hidden = remade.hidden if _repeats(remade) else None
    disturbed = disturber(problem)

    def all_disturbed(inputs: Context) -> Context:
        return {name: disturbed(value[rows]) for name, value in inputs.items()}

    def other_target() -> Tensor:
        """The targets were simulated too, along a path with a sensitivity of its own."""
        if hidden is None or examples.truth is None:
            return examples.target[rows]
        truth = disturbed(examples.truth[rows])
        return problem.observe(truth, all_disturbed(examples.context), all_disturbed(hidden))

    loss = Objective(problem, examples.context, examples.target).evaluate(x[rows], rows).loss.double()
    spread = _ULPS * torch.finfo(problem.dtype).eps * loss.abs()
    for _ in range(trials):
        output = problem.forward(disturbed(x[rows]), all_disturbed(examples.context))
        moved = problem.loss(disturbed(output), disturbed(other_target())).double()
        spread = torch.fmax(spread, (moved - loss).abs())
    return spread.nan_to_num(nan=0.0, posinf=0.0)


def _repeats(remade: Sample) -> bool:
    """Whether `observe` gives the same again. One that draws its own noise would pass that off as rounding."""
    examples = remade.examples
    if remade.hidden is None or examples.truth is None:
        return False
    first = ({name: value[:1] for name, value in inputs.items()} for inputs in (examples.context, remade.hidden))
    return torch.equal(remade.problem.observe(examples.truth[:1], *first), examples.target[:1])


def faults_of(remade: Sample, cell: dict, table: "pd.DataFrame") -> tuple[list[str], int]:
    """What is wrong with a cell's rows of `examples`, and the number of them that differ by rounding alone."""
    structural = list(_structural_faults(remade.problem, remade.examples, cell, table))
    return (structural, 0) if structural else _loss_faults(remade, table)


def _structural_faults(problem: Problem, examples: Examples, cell: dict, table: "pd.DataFrame") -> Iterator[str]:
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


def _loss_faults(remade: Sample, table: "pd.DataFrame") -> tuple[list[str], int]:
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
