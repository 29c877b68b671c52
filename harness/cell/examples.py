"""A seed's examples, made in the same way for measuring and for scoring again."""

import random
from dataclasses import dataclass

import numpy as np
import torch

from problems.base import Context, Examples, Problem, examples_and_hidden
from problems.options import options_of
from problems.seeds import derive_seed


@dataclass(frozen=True)
class Sample:
    problem: Problem
    examples: Examples
    hidden: Context | None
    """What else went into the targets, if the problem makes them in the usual way."""


class Same:
    """A problem as a cache key, since its options need not be hashable."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._key = type(problem), repr(options_of(problem))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self._key == other._key


def sample(problem: Problem, n: int, seed: int) -> Sample:
    seed_global_generators(derive_seed("examples", problem.name, seed))
    if type(problem).sample is not Problem.sample:
        return Sample(problem, problem.sample(n, seed), None)
    return Sample(problem, *examples_and_hidden(problem, n, seed))


def seed_global_generators(seed: int) -> None:
    """A plug-in that ignores the generator that it is given is still repeatable, whatever ran before."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed_all(seed)
