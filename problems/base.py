"""The Problem interface and the data that it produces."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from problems.support.seeds import derive_seed
from problems.support.tracing import trace_class

Context = dict[str, Tensor]
"""Named inputs of a simulator other than its parameters. Each tensor has the shape (n, ...), one row per example."""


@dataclass(frozen=True)
class Parameter:
    """One unknown of a problem.

    Parameters
    ----------
    name : str
        The name that tables and figures show.
    low, high : float
        The range of the true values, in physical units. A method may leave it, unless the problem has `confine`.
    start : float, optional
        The value from which methods start. The default is the middle of the range.

    Raises
    ------
    ValueError
        If an end of the range is not finite, or `low` is not below `high`.

    Examples
    --------
    >>> from problems import Parameter
    >>> Parameter("rate", 0, 3).first_guess
    1.5
    """

    name: str
    low: float
    high: float
    start: float | None = None

    def __post_init__(self) -> None:
        if not (math.isfinite(self.low) and math.isfinite(self.high) and self.low < self.high):
            raise ValueError(f"{self.name}: the range [{self.low}, {self.high}] needs finite ends, low < high")

    @property
    def first_guess(self) -> float:
        """The value from which methods start: `start` if it is given, otherwise the middle of the range."""
        return (self.low + self.high) / 2 if self.start is None else self.start


@dataclass(frozen=True)
class Draw:
    """The random inputs of one example, as `Problem.draw` returns them. No value has a batch axis.

    Parameters
    ----------
    x : array_like, shape (d,)
        The true parameters.
    context : mapping of str to array_like, optional
        The inputs that methods know. They are passed to `Problem.forward` and `Problem.observe`.
    hidden : mapping of str to array_like, optional
        The inputs that methods do not know, such as measurement noise. They are passed to `Problem.observe` only.

    Examples
    --------
    >>> from problems import Draw
    >>> Draw([0.5, 2.0], hidden={"noise": [0.01, -0.02]}).context
    {}
    """

    x: ArrayLike
    context: Mapping[str, ArrayLike] = field(default_factory=dict)
    hidden: Mapping[str, ArrayLike] = field(default_factory=dict)


@dataclass(frozen=True)
class Examples:
    """A set of n examples, as `Problem.sample` returns it. `len(examples)` is n.

    Parameters
    ----------
    context : dict of str to Tensor, each of shape (n, ...)
        The known inputs of the simulator. It is empty if there are none.
    target : Tensor, shape (n, ...)
        The observations to be matched.
    truth : Tensor, shape (n, d), optional
        The parameters that produced each target, or None if the targets were not simulated.

    Examples
    --------
    >>> import problems
    >>> examples = problems.get("wave-packet").sample(3, seed=0)
    >>> len(examples), tuple(examples.target.shape), tuple(examples.truth.shape)
    (3, (3, 256), (3, 1))
    """

    context: Context
    target: Tensor
    truth: Tensor | None = None

    def __len__(self) -> int:
        return len(self.target)

    def to(self, device: torch.device | str) -> "Examples":
        """Return the same examples with all their tensors on another device.

        Parameters
        ----------
        device : torch.device or str
        """
        truth = None if self.truth is None else self.truth.to(device)
        return Examples(_moved(self.context, device), self.target.to(device), truth)


@dataclass(frozen=True)
class Pairs:
    """Training data: parameters drawn from the prior, each with its other inputs and its simulated target.

    Parameters
    ----------
    x : Tensor, shape (n, d)
        The parameters.
    context, hidden : dict of str to Tensor, each of shape (n, ...)
        The known and the hidden inputs of the simulator.
    target : Tensor, shape (n, ...)
        What `Problem.observe` gives for these inputs. A row is not finite if its simulation diverged.

    Examples
    --------
    >>> import problems
    >>> pairs = problems.get("billiards").training_pairs(5, seed=0)
    >>> tuple(pairs.x.shape), list(pairs.context)
    ((5, 2), ['ball'])
    """

    x: Tensor
    context: Context
    hidden: Context
    target: Tensor

    def to(self, device: torch.device | str) -> "Pairs":
        """Return the same pairs with all their tensors on another device.

        Parameters
        ----------
        device : torch.device or str
        """
        context, hidden = _moved(self.context, device), _moved(self.hidden, device)
        return Pairs(self.x.to(device), context, hidden, self.target.to(device))


@dataclass(frozen=True)
class Problem(ABC):
    """The base class of all problems: a differentiable simulator and a prior over its d parameters.

    A subclass is a frozen dataclass. Each of its fields is an option that a sweep can set. It must define `name`,
    `parameters` and `forward`. It overrides `draw` if its examples have a context or hidden inputs, and `observe`
    if its targets are more than the simulator's output.

    Attributes
    ----------
    name : str
        The name that sweeps and results use.
    parameters : sequence of Parameter
        The d unknowns. Make it a property if they depend on options.
    version : int, default 1
        Raising it makes the stored results of this problem stale.
    tie_atol, tie_rtol : float, default 1e-9 and 1e-6
        The absolute and the relative tolerance within which two losses count as equal.
    chunk_size : int, default 1024
        The largest number of examples that are simulated at once. It bounds the memory that a gradient takes.
    gpu_chunk_size : int or None, default None
        The value of `chunk_size` on a GPU, if it differs.
    gpu_from : int or None, default None
        The number of examples from which the simulator is faster on a GPU, or None if it never is.
    attainable_loss : float or None, default None
        The loss that counts as solved if the examples have no truth.
    judged_by : {"loss", "error"}, default "loss"
        What ranks the methods. "error" is the distance from the truth, for problems whose lowest loss fits noise.
    solved_by : {"descent", "truth"}, default "descent"
        Which loss counts as solved: the one that a descent reaches from the true parameters, or the one at them.
        "truth" suits noisy targets, whose many minima near the truth differ only in how they fit the noise.
    confine : bool, default False
        Whether the ranges are hard bounds for every method. A point outside them is then replaced by the nearest one
        within, both when it is simulated and when it is returned.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import torch
    >>> from problems import Parameter, Problem
    >>> @dataclass(frozen=True)
    ... class Decay(Problem):
    ...     name = "decay"
    ...     parameters = (Parameter("rate", 0.1, 2),)
    ...     samples: int = 5
    ...
    ...     def forward(self, x, context):
    ...         return torch.exp(-x * torch.arange(self.samples, device=x.device))
    >>> tuple(Decay(samples=8).sample(3, seed=0).target.shape)
    (3, 8)
    """

    name: ClassVar[str]
    parameters: ClassVar[Sequence[Parameter]]
    version: ClassVar[int] = 1
    tie_atol: ClassVar[float] = 1e-9
    tie_rtol: ClassVar[float] = 1e-6
    chunk_size: ClassVar[int] = 1024
    gpu_chunk_size: ClassVar[int | None] = None
    gpu_from: ClassVar[int | None] = None
    attainable_loss: ClassVar[float | None] = None
    judged_by: ClassVar[Literal["loss", "error"]] = "loss"
    solved_by: ClassVar[Literal["descent", "truth"]] = "descent"
    confine: ClassVar[bool] = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        trace_class(cls)

    @property
    def dtype(self) -> torch.dtype:
        """The floating-point type of the simulation, `torch.float64` by default."""
        return torch.float64

    @abstractmethod
    def forward(self, x: Tensor, context: Context) -> Tensor:
        """Simulate a batch of examples. The rows must not affect each other.

        Parameters
        ----------
        x : Tensor, shape (n, d)
            The parameters, in physical units.
        context : dict of str to Tensor, each of shape (n, ...)
            The known inputs, on the device of `x`.

        Returns
        -------
        Tensor, shape (n, ...)
            The simulated output. It must be differentiable with respect to `x`.
        """

    def loss(self, output: Tensor, target: Tensor) -> Tensor:
        """Compute each example's loss. The default is half the squared Euclidean distance.

        Parameters
        ----------
        output, target : Tensor, shape (n, ...)
            The result of `forward`, and the observations.

        Returns
        -------
        Tensor, shape (n,)
        """
        return 0.5 * (output - target).reshape(len(output), -1).square().sum(1)

    def draw_parameters(self, rng: np.random.Generator) -> np.ndarray:
        """Draw one example's parameters from the prior, which by default is uniform over the ranges.

        Parameters
        ----------
        rng : numpy.random.Generator
            The only source of randomness that may be used.

        Returns
        -------
        ndarray, shape (d,)
        """
        return np.array([rng.uniform(parameter.low, parameter.high) for parameter in self.parameters])

    def draw(self, rng: np.random.Generator) -> Draw:
        """Draw all random inputs of one example. The default draws the parameters only.

        Parameters
        ----------
        rng : numpy.random.Generator
            The only source of randomness that may be used.

        Returns
        -------
        Draw
        """
        return Draw(self.draw_parameters(rng))

    def observe(self, x: Tensor, context: Context, hidden: Context) -> Tensor:
        """Simulate the targets, including the effect of the hidden inputs. The default calls `forward`.

        Parameters
        ----------
        x : Tensor, shape (n, d)
            The true parameters.
        context, hidden : dict of str to Tensor, each of shape (n, ...)
            The known and the hidden inputs.

        Returns
        -------
        Tensor, shape (n, ...)
        """
        return self.forward(x, context)

    def sample(self, n: int, seed: int) -> Examples:
        """Make test examples. They include the truth, so a method must use `Task.training_pairs` instead.

        Parameters
        ----------
        n : int
            The number of examples.
        seed : int
            Example i depends only on the problem, the seed and i. A smaller set is thus the start of a larger one.

        Returns
        -------
        Examples
            The examples, on the CPU.

        Raises
        ------
        ValueError
            If `n` is below 1, or a target holds NaN or infinity.
        """
        return examples_and_hidden(self, n, seed)[0]

    def training_pairs(self, n: int, seed: int) -> Pairs:
        """Draw training data from the prior.

        Parameters
        ----------
        n : int
            The number of pairs.
        seed : int
            It selects a random stream that is separate from the test examples of every seed.

        Returns
        -------
        Pairs
            The pairs, on the CPU.

        Raises
        ------
        ValueError
            If `n` is below 1.
        """
        return _simulate_stream(self, n, ("training", seed))

    def check_shape(self, x: Tensor) -> None:
        """Check the shape of a batch of parameters.

        Parameters
        ----------
        x : Tensor
            The batch.

        Raises
        ------
        ValueError
            If `x` does not have the shape (n, d).
        """
        if x.ndim != 2 or x.shape[1] != len(self.parameters):
            raise ValueError(f"{self.name}: x must have shape (n, {len(self.parameters)}), not {tuple(x.shape)}")


trace_class(Problem)


class BatchedPairs(Problem):
    """A problem that simulates its training pairs in batches, for methods that need very many of them.

    All pairs come from one generator. Unlike an example, a pair may therefore depend on how many are requested.
    """

    def training_pairs(self, n: int, seed: int) -> Pairs:
        _check_count(self, n)
        rng = np.random.default_rng(derive_seed(self.name, "training", seed))
        sizes = (min(self.chunk_size, n - first) for first in range(0, n, self.chunk_size))
        return _concatenated([_simulate_batch(self, [self.draw(rng) for _ in range(size)]) for size in sizes])


def examples_and_hidden(problem: Problem, n: int, seed: int) -> tuple[Examples, Context]:
    """Return the examples of the default `Problem.sample`, together with their hidden inputs."""
    pairs = _simulate_stream(problem, n, ("examples", seed))
    diverged = (~pairs.target.reshape(n, -1).isfinite().all(1)).nonzero().flatten().tolist()
    if diverged:
        raise ValueError(
            f"{problem.name}: the target of example {diverged[0]} holds NaN or infinity: the simulation fails at "
            f"its true parameters {pairs.x[diverged[0]].tolist()}; try a smaller time step or narrower ranges"
        )
    return Examples(pairs.context, pairs.target, pairs.x), pairs.hidden


def _simulate_stream(problem: Problem, n: int, stream: tuple[str, int]) -> Pairs:
    """Simulate the first n draws of a random stream, each from a seed of its own."""
    _check_count(problem, n)
    generators = (np.random.default_rng(derive_seed(problem.name, *stream, index)) for index in range(n))
    # One at a time, because the last bit of a vectorised result can depend on its place in the batch.
    return _concatenated([_simulate_batch(problem, [problem.draw(rng)]) for rng in generators])


def _simulate_batch(problem: Problem, draws: list[Draw]) -> Pairs:
    def stacked(values: list[ArrayLike]) -> Tensor:
        return torch.tensor(np.array(values, dtype=np.float64), dtype=problem.dtype, device="cpu")

    x = stacked([draw.x for draw in draws])
    problem.check_shape(x)
    context = {key: stacked([draw.context[key] for draw in draws]) for key in draws[0].context}
    hidden = {key: stacked([draw.hidden[key] for draw in draws]) for key in draws[0].hidden}
    with torch.no_grad():
        return Pairs(x, context, hidden, problem.observe(x, context, hidden))


def _check_count(problem: Problem, n: int) -> None:
    if n < 1:
        raise ValueError(f"{problem.name}: the number of examples must be at least 1, not {n}")


def _concatenated(batches: list[Pairs]) -> Pairs:
    return Pairs(
        x=torch.cat([batch.x for batch in batches]),
        context={key: torch.cat([batch.context[key] for batch in batches]) for key in batches[0].context},
        hidden={key: torch.cat([batch.hidden[key] for batch in batches]) for key in batches[0].hidden},
        target=torch.cat([batch.target for batch in batches]),
    )


def _moved(tensors: Context, device: torch.device | str) -> Context:
    return {key: value.to(device) for key, value in tensors.items()}
