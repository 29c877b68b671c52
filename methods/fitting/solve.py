"""`solve`: any method as a plain function, for a user's own simulator and data."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from methods.base import Method
from methods.catalog import METHODS
from methods.fitting.arguments import SINGLE_CONTEXT, examples_of, ranges_of, start_of, with_precision
from methods.fitting.progress import showing_progress
from methods.machinery.function_problem import FunctionProblem
from methods.machinery.objective import Objective
from methods.machinery.stages import run_unmeasured
from methods.networks.inverse import InverseNetwork
from methods.task import Task
from problems.base import Context, Examples, Pairs

VERSION = 1
"""Raising it makes stale the cells of plug-ins that call `solve`."""


@dataclass(frozen=True)
class Result:
    """`x` (n, d) and `loss` (n,) are tensors if the targets were one, and otherwise NumPy arrays."""

    x: Any
    loss: Any
    calls: int
    """How many examples `forward` simulated in all."""
    _task: Task = field(repr=False, compare=False)

    def predict(self, targets: Any, context: Any = None) -> Any:
        """The trained network's points for new targets, with no simulation and so no refinement."""
        task = self._task
        if not isinstance(task.network, InverseNetwork):
            raise ValueError('only a method that trains a network can predict: solve with method="jpo"')
        new = with_precision(examples_of(targets, context), task.low.dtype).to(task.low.device)
        given, trained = _shapes(new.context, new.target), _shapes(task.context, task.target)
        if given != trained:
            raise ValueError(f"each example must have the shapes that were solved for, {trained}, not {given}")
        return _like(targets, task.network.predict(new.context, new.target))


def solve(
    forward: Callable[..., Tensor],
    targets: Any,
    bounds: Any,
    context: Any = None,
    start: Any = None,
    method: str | Method = "auto",
    seed: int = 0,
    *,
    budget: int | None = None,
    progress: bool = True,
) -> Result:
    """For each row of `targets`, find the x whose output is closest to it in the least-squares sense.

    `forward(x)`, or `forward(x, context)` where a context is given, maps a tensor (k, d) to k outputs
    with torch operations. It is called on any selection of the examples, repeats included. `context`
    is an array or a dict of arrays, examples first. `bounds` has a (low, high) for each parameter:
    `auto` stays within them, while BFGS, and so every refinement, may leave them. `start` is (d,) or
    (n, d), by default the middle. `method` is a name, or a method with options from `methods.get`.
    `budget` caps the calls per example, on average. The work is done on the targets' device and in
    their precision, unless `forward` has only the other one.
    """
    if not isinstance(method, Method):
        name = METHODS.canonical(str(method))
        method = METHODS.create(name, {"confine": True} if name == "auto" else {})
    if budget is not None and not (isinstance(budget, int | np.integer) and budget >= 2):
        raise ValueError(f"budget must be a whole number of at least 2, not {budget!r}")
    examples, ranges = examples_of(targets, context), ranges_of(bounds)
    first = start_of(start, ranges, len(examples))
    if getattr(method, "confine", False):
        ends = first.new_tensor([(parameter.low, parameter.high) for parameter in ranges])
        if not torch.equal(first, first.clamp(*ends.T)):
            raise ValueError("start lies outside the bounds")

    simulator = _Simulator(forward, context, examples.target.shape[1:])
    dtype = _precision(simulator, examples, first)
    examples = with_precision(examples, dtype)
    task = Task(_UserProblem(simulator, ranges, dtype, examples), examples, seed=seed, start=first)
    with (
        showing_progress(method.name, task) if progress else nullcontext(),
        torch.enable_grad(),
        task.limit(np.inf if budget is None else budget * task.n - simulator.calls),
    ):
        run_unmeasured(method, task)
    return Result(_like(targets, task.best_x), _like(targets, task.best_loss), simulator.calls, task)


class _Simulator:
    """The user's function, counted and checked."""

    def __init__(self, forward: Callable[..., Tensor], context: Any, shape: torch.Size) -> None:
        self.calls = 0
        self._forward, self._shape = forward, shape
        self._has_context, self._named = context is not None, isinstance(context, Mapping)

    def __call__(self, x: Tensor, context: Context) -> Tensor:
        self.calls += len(x)
        known = [context if self._named else context[SINGLE_CONTEXT]] if self._has_context else []
        output = self._forward(x, *known)
        if not isinstance(output, Tensor):
            raise ValueError(f"forward must return a torch tensor, not {type(output).__name__}")
        wanted = (len(x), *self._shape)
        if [size for size in output.shape if size != 1] != [size for size in wanted if size != 1]:
            raise ValueError(
                f"forward gave shape {tuple(output.shape)} for x of shape {tuple(x.shape)}, but the "
                f"targets need {wanted}. It is called on selections of the examples, so any "
                "per-example data must come through the context"
            )
        return output.reshape(wanted)


def _precision(simulator: _Simulator, examples: Examples, start: Tensor) -> torch.dtype:
    """That of the targets, unless a trial shows that the function works in the other."""

    def trial(dtype: torch.dtype) -> torch.dtype:
        context = {key: value[:1] for key, value in with_precision(examples, dtype).context.items()}
        with torch.no_grad():
            output = simulator(start[:1].to(examples.target.device, dtype), context)
        return dtype if output.dtype == torch.float64 else torch.float32

    single = examples.target.is_floating_point() and examples.target.dtype != torch.float64
    preferred, other = (torch.float32, torch.float64) if single else (torch.float64, torch.float32)
    try:
        return trial(preferred)
    except RuntimeError as error:
        if "type" not in str(error):
            raise
    return trial(other)


@dataclass(frozen=True)
class _UserProblem(FunctionProblem):
    examples: Examples

    def training_pairs(self, n: int, seed: int) -> Pairs:
        """Uniform within the bounds, each with the context of a random example."""
        rng = np.random.default_rng(seed)
        x = torch.tensor(np.array([self.draw_parameters(rng) for _ in range(n)]), dtype=self.dtype)
        x = x.to(self.examples.target.device)
        rows = torch.tensor(rng.integers(len(self.examples), size=n), device=x.device)
        outputs = Objective(self, self.examples.context, self.examples.target).evaluate(x, rows, "output").extra
        context = {key: value[rows] for key, value in self.examples.context.items()}
        return Pairs(x, context, {}, outputs.to(self.dtype))


def _shapes(context: Context, target: Tensor) -> dict[str, tuple[int, ...]]:
    return {"targets": tuple(target.shape[1:])} | {f"context {key}": tuple(v.shape[1:]) for key, v in context.items()}


def _like(targets: Any, values: Tensor) -> Any:
    return values if isinstance(targets, Tensor) else values.cpu().numpy()
