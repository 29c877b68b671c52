"""Checks that stored losses are those of the stored solutions, up to rounding errors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from harness.cell.examples import Sample
from methods.machinery.objective import Objective
from problems.base import Context, Problem

if TYPE_CHECKING:  # workers import this module, and have no use for pandas
    import pandas as pd

_ULPS = 16
"""The size of the perturbations, in units in the last place."""
_TRIALS = (2, 24)
"""The perturbations per example in each pass. Among thousands of examples, some draw only small ones in the first."""
MARGIN = 30
"""A difference counts as rounding error up to this multiple of the largest effect of a perturbation."""


@dataclass(frozen=True)
class Rescored:
    loss: Tensor
    wrong: Tensor
    """Marks the examples whose stored loss differs by more than rounding explains."""
    inexact: Tensor
    """Marks the examples whose stored loss differs by no more than that."""


def rescore(sample: Sample, x: Tensor, stored: Tensor) -> Rescored:
    """Compute the losses of `x` and compare them with the stored ones.

    Another machine rounds differently, and a chaotic simulator magnifies that by a factor that depends on the example.
    So where a loss differs, its sensitivity is measured by perturbing the inputs (Monte Carlo arithmetic). If half of
    the losses agree to the last bit, the machines round alike, and the other losses must at least tie.
    """
    problem, examples = sample.problem, sample.examples
    x = x.to(problem.dtype)
    loss = Objective(problem, examples.context, examples.target).evaluate(x).loss.double()
    differs = loss != stored
    wrong = differs.clone()
    for trials in _TRIALS:
        if not wrong.any():
            break
        for rows in wrong.nonzero().flatten().split(problem.chunk_size):
            is_explained = (loss[rows] - stored[rows]).abs() <= MARGIN * _sensitivity(sample, x, rows, trials)
            # A loss cannot change its sign by rounding, however small it is.
            wrong[rows] = ~is_explained | ((stored[rows] < 0) & (loss[rows] >= 0))
    if 2 * differs.sum() <= len(differs):
        wrong |= differs & ~torch.isclose(stored, loss, rtol=problem.tie_rtol, atol=problem.tie_atol)
    return Rescored(loss, wrong, differs & ~wrong)


def rounding_noise(problem: Problem) -> Callable[[Tensor], Tensor]:
    """Return a function that perturbs the last bits of a tensor, differently at each call."""
    generator, size = torch.Generator().manual_seed(0), _ULPS * torch.finfo(problem.dtype).eps

    def perturb(value: Tensor) -> Tensor:
        if not value.is_floating_point():
            return value
        return value * (1 + size * torch.randn(value.shape, generator=generator, dtype=value.dtype))

    return perturb


@torch.no_grad()
def _sensitivity(sample: Sample, x: Tensor, rows: Tensor, trials: int) -> Tensor:
    """Return the largest change of each loss when all of its inputs are perturbed in their last bits."""
    problem, examples = sample.problem, sample.examples
    hidden = sample.hidden if _is_deterministic(sample) else None
    perturb = rounding_noise(problem)

    def perturb_all(inputs: Context) -> Context:
        return {name: perturb(value[rows]) for name, value in inputs.items()}

    def perturbed_target() -> Tensor:
        """Simulate the targets again, because they have rounding errors of their own."""
        if hidden is None or examples.truth is None:
            return examples.target[rows]
        truth = perturb(examples.truth[rows])
        return problem.observe(truth, perturb_all(examples.context), perturb_all(hidden))

    loss = Objective(problem, examples.context, examples.target).evaluate(x[rows], rows).loss.double()
    spread = _ULPS * torch.finfo(problem.dtype).eps * loss.abs()
    for _ in range(trials):
        output = problem.forward(perturb(x[rows]), perturb_all(examples.context))
        moved = problem.loss(perturb(output), perturb(perturbed_target())).double()
        spread = torch.fmax(spread, (moved - loss).abs())
    return spread.nan_to_num(nan=0.0, posinf=0.0)


def _is_deterministic(sample: Sample) -> bool:
    """Tell whether `observe` repeats its result. Noise that it draws itself must not be taken for rounding error."""
    examples = sample.examples
    if sample.hidden is None or examples.truth is None:
        return False
    first = ({name: value[:1] for name, value in inputs.items()} for inputs in (examples.context, sample.hidden))
    return torch.equal(sample.problem.observe(examples.truth[:1], *first), examples.target[:1])


def lacks_fit_x(cell: dict, table: "pd.DataFrame") -> bool:
    """Tell whether a cell is without its points before restarts, as those of the shipped folders are."""
    return cell["refinement"] == "restarts" and bool(table["fit_x"].isna().all())


def faults_of(sample: Sample, cell: dict, table: "pd.DataFrame") -> tuple[list[str], int]:
    """Return the faults in a cell's rows of `examples`, and the number of rows that differ only by rounding."""
    losses = {"x": "loss"} if lacks_fit_x(cell, table) else {"x": "loss", "fit_x": "fit_loss"}
    structural = list(_structural_faults(sample, cell, table, list(losses)))
    return (structural, 0) if structural else _loss_faults(sample, table, losses)


def _structural_faults(sample: Sample, cell: dict, table: "pd.DataFrame", points: list[str]) -> Iterator[str]:
    problem, examples = sample.problem, sample.examples
    if list(table["example"]) != list(range(len(examples))):
        yield "its examples are not numbered from 0 to N-1"
    for column in ("tie_atol", "tie_rtol"):
        if cell[column] != getattr(problem, column):
            yield f"{column} is stored as {cell[column]}, but the problem's is {getattr(problem, column)}"
    # The shipped folders leave out the fits that come with measured data.
    lacks_truth = examples.truth is None or (cell["measurements"] > 0 and table["truth"].isna().all())
    for column in (*points, *(() if lacks_truth else ("truth",))):
        if any(np.shape(point) != (len(problem.parameters),) for point in table[column]):
            yield f"{column} does not have the problem's {len(problem.parameters)} parameters"
        elif column == "truth" and not np.allclose(np.stack(table[column]), np.asarray(examples.truth), 1e-6, 0):
            yield "the stored truth is not that of these examples"


def _loss_faults(sample: Sample, table: "pd.DataFrame", losses: dict[str, str]) -> tuple[list[str], int]:
    faults, inexact, previous = [], torch.zeros(len(table), dtype=torch.bool), None
    for points, column in losses.items():
        x, stored = torch.tensor(np.stack(table[points])), torch.tensor(table[column].to_numpy(float))
        if previous and x.equal(previous[0]) and stored.equal(previous[1]):
            continue  # the cell was not refined, so these points have been scored
        previous = x, stored
        result = rescore(sample, x, stored)
        inexact |= result.inexact
        if wrong := result.wrong.nonzero().flatten().tolist():
            first, more = wrong[0], f" (and {len(wrong) - 1} more)" if len(wrong) > 1 else ""
            faults.append(
                f"example {first}{more}: {column} is stored as {stored[first]:.9g}, "
                f"but {points} gives {result.loss[first]:.9g}"
            )
    return faults, int(inexact.sum())
