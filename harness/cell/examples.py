"""A seed's examples, made in the same way for measuring and for scoring again."""

import random
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from problems.base import Context, Examples, Problem, examples_and_hidden
from problems.measured import identifying_options
from problems.support.seeds import derive_seed

UNSEEN_OFFSET = 100_003


@dataclass(frozen=True)
class Sample:
    problem: Problem
    examples: Examples
    hidden: Context | None
    """The hidden inputs of the targets, such as noise. They are None if the problem overrides `sample`."""


class ProblemKey:
    """Makes a problem usable as a cache key, even if its options are not hashable."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._key = type(problem), repr(identifying_options(problem))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ProblemKey) and self._key == other._key


def sample(problem: Problem, n: int, seed: int) -> Sample:
    seed_global_generators(derive_seed("examples", problem.name, seed))
    if type(problem).sample is not Problem.sample:
        return Sample(problem, problem.sample(n, seed), None)
    return Sample(problem, *examples_and_hidden(problem, n, seed))


def unseen(problem: Problem, seen: Examples, n: int, seed: int) -> Examples | None:
    """Return up to n examples that are not among `seen`, or None if the problem has no others."""
    others = _of_another_seed(ProblemKey(problem), n, seed)
    if others is None:
        return None
    new = ~torch.isin(_checksums(others), _checksums(seen))
    truth = None if others.truth is None else others.truth[new]
    fresh = Examples({name: value[new] for name, value in others.context.items()}, others.target[new], truth)
    return fresh.to(seen.target.device) if new.any() else None


@lru_cache(maxsize=8)
def _of_another_seed(key: ProblemKey, n: int, seed: int) -> Examples | None:
    try:
        return sample(key.problem, n, seed + UNSEEN_OFFSET).examples
    except Exception:
        return None


def _checksums(examples: Examples) -> Tensor:
    """Return a checksum of each example's context and target."""
    parts = (part.reshape(len(examples), -1).cpu().double() for part in (*examples.context.values(), examples.target))
    return sum((part.contiguous().view(torch.int64).sum(1) for part in parts), torch.zeros((), dtype=torch.int64))


def seed_global_generators(seed: int) -> None:
    """Seed Python, NumPy and torch, so that a plug-in that ignores its own generator is still repeatable."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed_all(seed)
