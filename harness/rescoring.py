"""Whether stored losses are those of the stored solutions, as far as rounding lets anyone tell."""

from dataclasses import dataclass

import torch
from torch import Tensor

from harness.measure import seed_global_generators
from methods.objective import Objective
from problems.base import Context, Examples, Problem
from problems.seeds import derive_seed

_ULPS = 16
"""The size of the disturbances, in units of the last place."""
_TRIALS = (2, 24)
"""A few clear most examples. The rest get more, since among thousands some draw small disturbances."""
_MARGIN = 30


@dataclass(frozen=True)
class Remade:
    """A cell's examples, made again."""

    problem: Problem
    examples: Examples
    hidden: Context | None
    """What else went into the targets, if the problem makes them in the usual way."""

    @staticmethod
    def of(problem: Problem, n: int, seed: int) -> "Remade":
        seed_global_generators(derive_seed("examples", problem.name, seed))  # as the measurement does
        if type(problem).sample is not Problem.sample:
            return Remade(problem, problem.sample(n, seed), None)
        pairs = problem._simulate_draws(n, ("examples", seed))  # as `sample` does, which drops `hidden`
        first = ({name: value[:1] for name, value in inputs.items()} for inputs in (pairs.context, pairs.hidden))
        # An `observe` that draws its own noise would pass that off as rounding.
        repeats = torch.equal(problem.observe(pairs.x[:1], *first), pairs.target[:1])
        return Remade(problem, Examples(pairs.context, pairs.target, pairs.x), pairs.hidden if repeats else None)


@dataclass(frozen=True)
class Rescored:
    loss: Tensor
    wrong: Tensor
    """Examples whose stored loss differs by more than rounding explains."""
    inexact: Tensor
    """Examples whose stored loss differs, but within that."""


def rescore(remade: Remade, x: Tensor, stored: Tensor) -> Rescored:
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
            is_explained = (loss[rows] - stored[rows]).abs() <= _MARGIN * _spread(remade, x, rows, trials)
            # A loss cannot change its sign by rounding, however small it is.
            wrong[rows] = ~is_explained | ((stored[rows] < 0) & (loss[rows] >= 0))
    if 2 * differs.sum() <= len(differs):
        wrong |= differs & ~torch.isclose(stored, loss, rtol=problem.tie_rtol, atol=problem.tie_atol)
    return Rescored(loss, wrong, differs & ~wrong)


@torch.no_grad()
def _spread(remade: Remade, x: Tensor, rows: Tensor, trials: int) -> Tensor:
    """How far the loss moves when all that goes into it is disturbed in its last bits."""
    problem, examples = remade.problem, remade.examples
    generator = torch.Generator().manual_seed(0)
    size = _ULPS * torch.finfo(problem.dtype).eps

    def disturbed(value: Tensor) -> Tensor:
        if not value.is_floating_point():
            return value
        return value * (1 + size * torch.randn(value.shape, generator=generator, dtype=value.dtype))

    def all_disturbed(inputs: Context) -> Context:
        return {name: disturbed(value[rows]) for name, value in inputs.items()}

    def other_target() -> Tensor:
        """The targets were simulated too, along a path with a sensitivity of its own."""
        if remade.hidden is None or examples.truth is None:
            return examples.target[rows]
        truth = disturbed(examples.truth[rows])
        return problem.observe(truth, all_disturbed(examples.context), all_disturbed(remade.hidden))

    loss = Objective(problem, examples.context, examples.target).evaluate(x[rows], rows).loss.double()
    spread = size * loss.abs()
    for _ in range(trials):
        output = problem.forward(disturbed(x[rows]), all_disturbed(examples.context))
        moved = problem.loss(disturbed(output), disturbed(other_target())).double()
        spread = torch.fmax(spread, (moved - loss).abs())
    return spread.nan_to_num(nan=0.0, posinf=0.0)
