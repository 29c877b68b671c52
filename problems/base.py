"""The Problem interface."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from problems.seeds import derive_seed
from problems.watching import watch

Context = dict[str, Tensor]
"""Named inputs of the simulator that are known, examples first."""


@dataclass(frozen=True)
class Parameter:
    """One unknown. The range is the prior's support, not a constraint; `start` defaults to its middle."""

    name: str
    low: float
    high: float
    start: float | None = None

    def __post_init__(self) -> None:
        if not (math.isfinite(self.low) and math.isfinite(self.high) and self.low < self.high):
            raise ValueError(f"{self.name}: the range [{self.low}, {self.high}] needs finite ends, low < high")

    @property
    def first_guess(self) -> float:
        return (self.low + self.high) / 2 if self.start is None else self.start


@dataclass(frozen=True)
class Draw:
    """The random inputs of one example, with no batch axis. No method sees an example's `hidden`."""

    x: ArrayLike
    context: Mapping[str, ArrayLike] = field(default_factory=dict)
    hidden: Mapping[str, ArrayLike] = field(default_factory=dict)


@dataclass(frozen=True)
class Examples:
    """A set of inverse problems. `truth` is the x behind each target, or None if there is none."""

    context: Context
    target: Tensor
    truth: Tensor | None = None

    def __len__(self) -> int:
        return len(self.target)

    def to(self, device: torch.device | str) -> "Examples":
        truth = None if self.truth is None else self.truth.to(device)
        return Examples(_moved(self.context, device), self.target.to(device), truth)


@dataclass(frozen=True)
class Pairs:
    """Training data from the prior: all inputs of the simulator, and what was then observed."""

    x: Tensor
    context: Context
    hidden: Context
    target: Tensor

    def to(self, device: torch.device | str) -> "Pairs":
        context, hidden = _moved(self.context, device), _moved(self.hidden, device)
        return Pairs(self.x.to(device), context, hidden, self.target.to(device))


@dataclass(frozen=True)
class Problem(ABC):
    """A family of inverse problems. Each dataclass field is an option, settable in a sweep.

    A subclass gives `name`, `parameters` and `forward`; `draw` if its examples have a context or
    hidden inputs; and `observe` if targets are more than the simulator's output.
    """

    name: ClassVar[str]
    parameters: ClassVar[Sequence[Parameter]]
    """A property, if they depend on options."""
    version: ClassVar[int] = 1
    tie_atol: ClassVar[float] = 1e-9
    tie_rtol: ClassVar[float] = 1e-6
    chunk_size: ClassVar[int] = 1024
    """The most examples that are simulated at once, which bounds the memory of a gradient."""
    gpu_chunk_size: ClassVar[int | None] = None
    """The same on a GPU, where it differs."""
    gpu_from: ClassVar[int | None] = None
    """The N from which the simulator gains from a GPU, if it ever does."""
    attainable_loss: ClassVar[float | None] = None
    """For a problem with no truth: a loss that every example is known to reach at best."""
    judged_by: ClassVar[Literal["loss", "error"]] = "loss"
    """`error` ranks methods by their distance from the truth, for problems whose lowest loss fits the noise."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        watch(cls)

    @property
    def dtype(self) -> torch.dtype:
        """The precision of the simulation."""
        return torch.float64

    @abstractmethod
    def forward(self, x: Tensor, context: Context) -> Tensor:
        """The output (n, ...) for parameters x (n, d) in physical units; differentiable in x."""

    def loss(self, output: Tensor, target: Tensor) -> Tensor:
        """Half the squared L2 distance of each example, (n,)."""
        return 0.5 * (output - target).reshape(len(output), -1).square().sum(1)

    def draw_parameters(self, rng: np.random.Generator) -> np.ndarray:
        """One x (d,) from the prior, which by default is uniform over the ranges."""
        return np.array([rng.uniform(parameter.low, parameter.high) for parameter in self.parameters])

    def draw(self, rng: np.random.Generator) -> Draw:
        """The random inputs of one example."""
        return Draw(self.draw_parameters(rng))

    def observe(self, x: Tensor, context: Context, hidden: Context) -> Tensor:
        """The targets that these inputs give, with whatever `forward` cannot know."""
        return self.forward(x, context)

    def sample(self, n: int, seed: int) -> Examples:
        """Examples 0 to n-1 of a seed, on the CPU. Each depends on (problem, seed, index) alone."""
        return examples_and_hidden(self, n, seed)[0]

    def training_pairs(self, n: int, seed: int) -> Pairs:
        """Pairs from the prior, on the CPU, that share no draw with the examples of any seed."""
        return self._simulate_draws(n, ("training", seed))

    def check_shape(self, x: Tensor) -> None:
        """Raise ValueError unless x is (n, d)."""
        if x.ndim != 2 or x.shape[1] != len(self.parameters):
            raise ValueError(f"{self.name}: x must have shape (n, {len(self.parameters)}), not {tuple(x.shape)}")

    def _simulate_draws(self, n: int, stream: tuple[str, int]) -> Pairs:
        if n < 1:
            raise ValueError(f"{self.name}: the number of examples must be at least 1, not {n}")
        # One at a time, because the last bit of a vectorised result can depend on its place in the batch.
        rows = [self._simulate_draw(derive_seed(self.name, *stream, index)) for index in range(n)]
        return Pairs(
            x=torch.cat([row.x for row in rows]),
            context={key: torch.cat([row.context[key] for row in rows]) for key in rows[0].context},
            hidden={key: torch.cat([row.hidden[key] for row in rows]) for key in rows[0].hidden},
            target=torch.cat([row.target for row in rows]),
        )

    def _simulate_draw(self, seed: int) -> Pairs:
        def batched(value: ArrayLike) -> Tensor:
            return torch.tensor(np.asarray(value, dtype=np.float64).copy(), dtype=self.dtype, device="cpu")[None]

        draw = self.draw(np.random.default_rng(seed))
        x = batched(draw.x)
        self.check_shape(x)
        context = {key: batched(value) for key, value in draw.context.items()}
        hidden = {key: batched(value) for key, value in draw.hidden.items()}
        with torch.no_grad():
            return Pairs(x, context, hidden, self.observe(x, context, hidden))


watch(Problem)


def examples_and_hidden(problem: Problem, n: int, seed: int) -> tuple[Examples, Context]:
    pairs = problem._simulate_draws(n, ("examples", seed))
    diverged = (~pairs.target.reshape(n, -1).isfinite().all(1)).nonzero().flatten().tolist()
    if diverged:
        raise ValueError(
            f"{problem.name}: the target of example {diverged[0]} holds NaN or infinity: the simulation fails at "
            f"its true parameters {pairs.x[diverged[0]].tolist()}; try a smaller time step or narrower ranges"
        )
    return Examples(pairs.context, pairs.target, pairs.x), pairs.hidden


def _moved(tensors: Context, device: torch.device | str) -> Context:
    return {key: value.to(device) for key, value in tensors.items()}
