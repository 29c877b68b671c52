"""A problem's loss on a set of examples, simulated in chunks. Nothing here is counted or timed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from problems.base import Context, Problem
from problems.support.constants import constant

OtherLoss = Callable[[Tensor, Tensor], Tensor]
Extra = Literal["gradient", "output"] | OtherLoss | None
"""What to compute besides the loss. A function selects its own gradient, with its value as a further column."""


def has_gradient(extra: Extra) -> bool:
    return extra == "gradient" or callable(extra)


class Evaluation(NamedTuple):
    loss: Tensor
    extra: Tensor
    """This holds what `Extra` selected, and is empty if it selected nothing."""


@dataclass(frozen=True)
class Objective:
    problem: Problem
    context: Context
    target: Tensor

    def project(self, x: Tensor) -> Tensor:
        """Return the nearest points within the ranges if those are hard bounds, and otherwise x."""
        if not self.problem.confine:
            return x
        return x.clamp(*constant(list(zip(*((p.low, p.high) for p in self.problem.parameters), strict=True)), x))

    def evaluate(self, x: Tensor, index: Tensor | None = None, extra: Extra = None) -> Evaluation:
        """Return the loss of row k of x on example index[k].

        A loss that is not finite becomes +inf. Its gradient becomes zero, as does any that is not finite.
        """
        return self.evaluate_and_count(x, index, extra)[0]

    def evaluate_and_count(self, x: Tensor, index: Tensor | None, extra: Extra) -> tuple[Evaluation, Tensor | int]:
        """Also return the number of rows that have a finite loss and no finite gradient."""
        size = (None if x.is_cpu else self.problem.gpu_chunk_size) or self.problem.chunk_size
        if len(x) <= size:
            loss, extras = self._chunk(x, slice(size) if index is None else index, extra)
        else:
            parts = (slice(first, first + size) for first in range(0, len(x), size))
            chunks = [self._chunk(x[part], part if index is None else index[part], extra) for part in parts]
            loss, extras = map(torch.cat, zip(*chunks, strict=True))
        # A finite sum is much quicker to test than its terms. On a GPU, reading it would synchronise.
        tested = (loss, x, extras) if has_gradient(extra) else (loss, x)
        if x.is_cpu and math.isfinite(sum(each.sum().item() for each in tested)):
            return Evaluation(loss.clone(), extras.clone() if has_gradient(extra) else extras), 0
        usable = loss.isfinite() & x.isfinite().all(1)
        loss = torch.where(usable, loss, torch.inf)
        if not has_gradient(extra):
            return Evaluation(loss, extras), 0
        differentiable = usable & extras.isfinite().all(1)
        return Evaluation(loss, torch.where(differentiable[:, None], extras, 0.0)), (usable ^ differentiable).sum()

    def _chunk(self, x: Tensor, rows: slice | Tensor, extra: Extra) -> Evaluation:
        x = x.detach().requires_grad_(has_gradient(extra))
        with torch.set_grad_enabled(has_gradient(extra)):
            output = self.problem.forward(self.project(x), {key: value[rows] for key, value in self.context.items()})
            loss = self.problem.loss(output, self.target[rows])
            if loss.shape != (len(x),):
                raise ValueError(
                    f"{self.problem.name}: the loss of {len(x)} examples must have shape ({len(x)},), "
                    f"not {tuple(loss.shape)}"
                )
            if not has_gradient(extra):
                return Evaluation(loss.detach(), output.detach() if extra == "output" else x.new_empty(0))
            differentiated = extra(output, self.target[rows]) if callable(extra) else loss
            gradient = None
            if differentiated.requires_grad:
                (gradient,) = torch.autograd.grad(differentiated.sum(), x, allow_unused=True)
        if gradient is None:
            raise ValueError(
                f"{self.problem.name}: the output has no gradient with respect to x; "
                "compute it with torch operations, without detach() or NumPy"
            )
        if callable(extra):
            gradient = torch.cat([gradient, differentiated.detach().to(gradient)[:, None]], 1)
        return Evaluation(loss.detach(), gradient)
