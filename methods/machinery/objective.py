"""A problem's loss on a set of examples, simulated in chunks. Nothing here is counted or timed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from problems.base import Context, Problem

OtherLoss = Callable[[Tensor, Tensor], Tensor]
Extra = Literal["gradient", "output"] | OtherLoss | None
"""For another loss, the extra is its gradient with its value as a further column."""


def has_gradient(extra: Extra) -> bool:
    return extra == "gradient" or callable(extra)


class Evaluation(NamedTuple):
    loss: Tensor
    extra: Tensor
    """The gradient or the output, whichever was asked for; otherwise empty."""


@dataclass(frozen=True)
class Objective:
    problem: Problem
    context: Context
    target: Tensor

    def evaluate(self, x: Tensor, index: Tensor | None = None, extra: Extra = None) -> Evaluation:
        """The loss of row k of x on example index[k].

        A loss that is not finite becomes +inf. Its gradient becomes zero, as does any that is not finite.
        """
        size = (None if x.is_cpu else self.problem.gpu_chunk_size) or self.problem.chunk_size
        chunks = [
            self._chunk(x[first : first + size], slice(first, first + size), index, extra)
            for first in range(0, len(x), size)
        ]
        loss, more = chunks[0] if len(chunks) == 1 else map(torch.cat, zip(*chunks, strict=True))
        usable = loss.isfinite() & x.isfinite().all(1)
        if has_gradient(extra):
            more = torch.where((usable & more.isfinite().all(1))[:, None], more, 0.0)
        return Evaluation(torch.where(usable, loss, torch.inf), more)

    def _chunk(self, x: Tensor, part: slice, index: Tensor | None, extra: Extra) -> Evaluation:
        rows = part if index is None else index[part]
        x = x.detach().requires_grad_(has_gradient(extra))
        with torch.set_grad_enabled(has_gradient(extra)):
            output = self.problem.forward(x, {key: value[rows] for key, value in self.context.items()})
            loss = self.problem.loss(output, self.target[rows])
            if loss.shape != (len(x),):
                raise ValueError(
                    f"{self.problem.name}: the loss of {len(x)} examples must have shape ({len(x)},), "
                    f"not {tuple(loss.shape)}"
                )
            if not has_gradient(extra):
                return Evaluation(loss.detach(), output.detach() if extra == "output" else x.new_empty(0))
            gradient, descended = None, extra(output, self.target[rows]) if callable(extra) else loss
            if descended.requires_grad:
                (gradient,) = torch.autograd.grad(descended.sum(), x, allow_unused=True)
        if gradient is None:
            raise ValueError(
                f"{self.problem.name}: the output has no gradient with respect to x; "
                "compute it with torch operations, without detach() or NumPy"
            )
        if callable(extra):
            gradient = torch.cat([gradient, descended.detach().to(gradient)[:, None]], 1)
        return Evaluation(loss.detach(), gradient)
