"""The Task: all that a method sees."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from methods.machinery.meter import Limit, Meter
from methods.machinery.objective import Evaluation, Extra, Objective, OtherLoss
from problems.base import Context, Examples, Pairs, Problem
from problems.seeds import derive_seed

Points = Tensor | np.ndarray
Index = Tensor | np.ndarray | Sequence[int] | slice | int | np.integer | None


class TrainedNetwork(Protocol):
    def weight_change(self) -> dict[str, float]: ...


class _WithGradient(torch.autograd.Function):
    """Joins losses to a method's own graph. The gradient is known already, so no simulation is kept."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, loss: Tensor, gradient: Tensor) -> Tensor:
        ctx.save_for_backward(gradient.to(x))
        return loss.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        (gradient,) = ctx.saved_tensors
        return upstream.to(gradient)[:, None] * gradient, None, None


class Task:
    """n inverse problems with d unknowns each. It holds no truth and no hidden input.

    `start` is (n, d), `low` and `high` are (d,); `context` and `target` are what is observed, all on
    the device that simulates. `rng` is a seeded generator on the CPU. A call is one example simulated
    once; with a `budget`, the task allows n * budget of them, however they are shared out.
    """

    def __init__(
        self,
        problem: Problem,
        examples: Examples,
        *,
        seed: int = 0,
        budget: int | None = None,
        start: Tensor | None = None,
    ) -> None:
        def per_parameter(values: list[float]) -> Tensor:
            return torch.tensor(values, dtype=problem.dtype, device=examples.target.device)

        self.n, self.d = len(examples), len(problem.parameters)
        self.low = per_parameter([parameter.low for parameter in problem.parameters])
        self.high = per_parameter([parameter.high for parameter in problem.parameters])
        if start is None:
            start = per_parameter([parameter.first_guess for parameter in problem.parameters])
        self.start = start.to(self.low).expand(self.n, self.d).clone()
        # Copies, so that a method which writes to them cannot change what it is scored on.
        self.context: Context = {key: value.clone() for key, value in examples.context.items()}
        self.target = examples.target.clone()
        self.rng = torch.Generator().manual_seed(derive_seed("method", problem.name, self.n, seed))
        self.least_squares = type(problem).loss is Problem.loss
        """Whether the loss is half the squared distance between output and target."""
        self.network: TrainedNetwork | None = None
        """A method that trains a network puts it here, for the record of its weight change."""

        objective = Objective(problem, examples.context, examples.target)
        self._meter = Meter(objective, self.start, math.inf if budget is None else budget * self.n)

    @property
    def calls(self) -> int:
        """Simulator calls so far, summed over the examples."""
        return self._meter.calls

    @property
    def calls_left(self) -> float:
        """Simulator calls that may still be made in all; infinite without a budget."""
        return self._meter.calls_left

    @property
    def best_x(self) -> Tensor:
        """Each example's best point so far, (n, d); its start while it has no finite loss."""
        return torch.tensor(self._meter.history.best_x).to(self.low)

    @property
    def best_loss(self) -> Tensor:
        return torch.tensor(self._meter.history.best_loss).to(self.low)

    def loss(self, x: Points, index: Index = None) -> Tensor:
        """The loss of row k of x on example index[k], or on example k without an index.

        An index may name an example several times. The result is differentiable if x requires a
        gradient, and +inf where the simulation diverges.
        """
        if isinstance(x, Tensor) and x.requires_grad and torch.is_grad_enabled():
            return _WithGradient.apply(x, *self._evaluate(x, index, "gradient"))
        return self._evaluate(x, index, None).loss

    def loss_and_gradient(self, x: Points, index: Index = None) -> tuple[Tensor, Tensor]:
        """`loss` and its gradient (k, d), which is zero where either is not finite."""
        return self._evaluate(x, index, "gradient")

    def other_loss_and_gradient(self, other: OtherLoss, x: Points, index: Index = None) -> tuple[Tensor, Tensor]:
        """As `loss_and_gradient`, of your own `other(output, target)`. Best points still follow the problem's loss."""
        loss, both = self._evaluate(x, index, other)
        if not len(loss):
            return loss, both
        return torch.where(loss.isfinite() & both[:, -1].isfinite(), both[:, -1], torch.inf), both[:, :-1]

    def loss_and_output(self, x: Points, index: Index = None) -> tuple[Tensor, Tensor]:
        """`loss` and the simulator's output, neither differentiable."""
        return self._evaluate(x, index, "output")

    def output_loss(self, output: Tensor, target: Tensor) -> Tensor:
        """The problem's loss of outputs that are at hand. It simulates nothing and costs no call."""
        return self._meter.objective.problem.loss(output, target)

    def training_pairs(self, count: int) -> Pairs:
        """Fresh pairs from the prior. Each costs a call, but making them is not timed."""
        self._meter.charge(count)
        with self._meter.clock.paused():
            return self._meter.objective.problem.training_pairs(count, self.draw_seed()).to(self.low.device)

    def draw_seed(self) -> int:
        """A seed from `rng`, for a library with a generator of its own."""
        return int(torch.randint(1, 2**31, (), generator=self.rng))

    def phase(self, name: str) -> AbstractContextManager[None]:
        """Time a block under a name, which gets its own column in the wall-clock table."""
        return self._meter.clock.phase(name)

    def limit(self, calls: float) -> AbstractContextManager[Limit]:
        """Leave the block quietly once it has made this many calls in all. `as` gives `.cut_short`.

        If the budget ends first, so does the method, or a loop around the block would never stop.
        """
        return self._meter.limit(calls)

    def record(self, estimate: Callable[[], Tensor]) -> None:
        """Count a training step that simulates nothing.

        Now and then `estimate()` (n, d) is scored for the curves, off the clock and unseen by the method.
        """
        if self._meter.advance():
            with self._meter.clock.paused(), torch.no_grad():
                self._meter.score(estimate().to(self.low))

    def _evaluate(self, points: Points, index: Index, extra: Extra) -> Evaluation:
        x = points if isinstance(points, Tensor) else torch.from_numpy(np.array(points, dtype=np.float64))
        x = x.detach().to(self.low)
        rows = np.arange(self.n)
        if index is not None:
            chosen = index.cpu().numpy() if isinstance(index, Tensor) else index
            if not isinstance(chosen, slice | np.ndarray | int | np.integer):
                chosen = list(chosen)
            rows = np.atleast_1d(rows[chosen])
        if x.shape != (len(rows), self.d) or rows.ndim != 1:
            wanted = "each example" if index is None else "each entry of the index"
            raise ValueError(f"x must have shape ({len(rows)}, {self.d}), a row for {wanted}, not {tuple(x.shape)}")
        if len(rows) == 0:
            return Evaluation(x.new_empty(0), self.target[:0] if extra == "output" else x)
        return self._meter.evaluate(x, None if index is None else rows, extra)


def meter_of(task: Task) -> Meter:
    """The task as the measurement sees it. No method has any use for this."""
    return task._meter


def calls_per_example(task: Task, *, share: float, otherwise: int) -> int:
    """This share of what is left of the budget, if there is one. At least 1."""
    return otherwise if math.isinf(task.calls_left) else max(1, int(share * task.calls_left / task.n))
