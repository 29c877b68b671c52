"""The base class of problems whose examples are measurements in a file."""

import hashlib
from abc import abstractmethod
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO, ClassVar

import numpy as np
import torch
from torch import Tensor

from problems.base import BatchedPairs, Draw, Examples, Problem
from problems.support.options import OptionError, options_of
from problems.support.seeds import derive_seed


@dataclass(frozen=True, kw_only=True)
class MeasuredProblem(BatchedPairs):
    """A problem whose examples are read from a file, and not simulated.

    A subclass defines `read`, besides `name`, `parameters` and `forward`. The file's content is part of the problem's
    identity, and is sent to the workers. A seed chooses which N of the measurements are solved.

    If `read` gives reference fits, an example is solved at the loss that a descent reaches from its fit. Otherwise it
    is solved at the lowest loss that any method finds. Training pairs are simulated without noise, each with the
    context of a random measurement.

    Parameters
    ----------
    file : str
        The path of the file. A relative one starts from the working folder.

    Attributes
    ----------
    data_source : str, optional
        Where to get the file. It is shown if the file is missing.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import numpy as np, torch
    >>> from problems import Examples, MeasuredProblem, Parameter
    >>> @dataclass(frozen=True)
    ... class Decays(MeasuredProblem):
    ...     name = "decays"
    ...     parameters = (Parameter("rate", 0.1, 2),)
    ...
    ...     def read(self, file):
    ...         return Examples(context={}, target=np.loadtxt(file))
    ...
    ...     def forward(self, x, context):
    ...         return torch.exp(-x * torch.arange(3, device=x.device))
    >>> np.savetxt("curves.txt", [[1, 0.6, 0.4], [1, 0.3, 0.1]])
    >>> tuple(Decays(file="curves.txt").sample(2, seed=0).target.shape)
    (2, 3)
    """

    data_source: ClassVar[str] = ""

    file: str

    @abstractmethod
    def read(self, file: BinaryIO) -> Examples:
        """Read all measurements.

        Parameters
        ----------
        file : binary file object
            The content of the file, as `numpy.load`, `pandas.read_csv` and `h5py.File` accept it.

        Returns
        -------
        Examples
            The `target` and the `context` of every measurement, and their reference fits as `truth`, if there are any.
            They may be NumPy arrays, and must be finite.
        """

    def sample(self, n: int, seed: int) -> Examples:
        """Choose measurements at random, without repeats.

        Parameters
        ----------
        n : int
            The number of measurements.
        seed : int
            It sets their order, so a smaller set is the start of a larger one.

        Returns
        -------
        Examples

        Raises
        ------
        ValueError
            If there are fewer than `n` measurements, or the file cannot be read.
        """
        check_size(self, n)
        data = self._examples
        rows = torch.from_numpy(np.random.default_rng(derive_seed(self.name, "examples", seed)).permutation(len(data)))
        context = {name: value[rows[:n]] for name, value in data.context.items()}
        return Examples(context, data.target[rows[:n]], None if data.truth is None else data.truth[rows[:n]])

    def draw(self, rng: np.random.Generator) -> Draw:
        """Draw the inputs of a training pair: parameters from the prior, and the context of a random measurement.

        Parameters
        ----------
        rng : numpy.random.Generator
            The only source of randomness that may be used.

        Returns
        -------
        Draw
        """
        x, row = self.draw_parameters(rng), rng.integers(len(self._examples))
        return Draw(x, {name: value.numpy()[row] for name, value in self._examples.context.items()})

    @cached_property
    def _content(self) -> bytes:
        try:
            return Path(self.file).expanduser().read_bytes()
        except OSError as error:
            advice = f"{self.data_source} Give its path with --set {self.name}.file=PATH".strip()
            raise OptionError(f"{self.name}: cannot read {self.file}: {error.strerror}. {advice}") from None

    @cached_property
    def _hash(self) -> str:
        return f"sha256:{hashlib.sha256(self._content).hexdigest()}"

    @cached_property
    def _examples(self) -> Examples:
        content = BytesIO(self._content)
        try:
            return _checked(self.read(content), self)
        except Exception as error:
            raise OptionError(f"{self.name}: cannot use {self.file}: {type(error).__name__}: {error}") from error


def content_of(problem: MeasuredProblem) -> bytes:
    return problem._content


def measurements_of(problem: MeasuredProblem) -> Examples:
    return problem._examples


def with_content(problem: MeasuredProblem, content: bytes | None) -> MeasuredProblem:
    """Return a copy that takes these bytes for its file, which need not exist. With None, it reads the file anew."""
    problem = copy(problem)
    for cached in ("_content", "_hash", "_examples"):
        vars(problem).pop(cached, None)
    if content is not None:
        vars(problem)["_content"] = content
    return problem


def identifying_options(problem: Problem) -> dict[str, Any]:
    """Return the options of any problem. The path of a data file is replaced by the hash of its content."""
    options = options_of(problem)
    return {**options, "file": problem._hash} if isinstance(problem, MeasuredProblem) else options


def check_size(problem: MeasuredProblem, n: int) -> None:
    """Raise OptionError unless the problem has n measurements."""
    if not 1 <= n <= (count := len(problem._examples)):
        raise OptionError(f"{problem.name}: {problem.file} has {count:,} measurements, so N cannot be {n:,}")


def _checked(examples: Examples, problem: MeasuredProblem) -> Examples:
    def tensor(name: str, values: Any) -> Tensor:
        array = np.array(values, dtype=np.float64)
        if array.shape[:1] != (len(examples),) or not array.size:
            raise ValueError(f"{name} has shape {array.shape}, but needs a row for each of {len(examples)} targets")
        if not np.isfinite(array).all():
            raise ValueError(f"{name} holds NaN or infinity, first in row {np.argwhere(~np.isfinite(array))[0, 0]}")
        return torch.tensor(array, dtype=problem.dtype, device="cpu")

    if not isinstance(examples, Examples):
        raise TypeError(f"read() must return problems.Examples, not {type(examples).__name__}")
    context = {name: tensor(f'the context "{name}"', values) for name, values in examples.context.items()}
    truth = None if examples.truth is None else tensor("the truth", examples.truth)
    if truth is not None and truth.shape[1:] != (len(problem.parameters),):
        raise ValueError(f"the truth has shape {tuple(truth.shape)}, but needs a column for each parameter")
    return Examples(context, tensor("the target", examples.target), truth)
