"""An adapter from a plain function and its parameter ranges to the Problem interface."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from problems.base import Context, Parameter, Problem


def parameters_of(low: Tensor, high: Tensor) -> list[Parameter]:
    ranges = zip(low.tolist(), high.tolist(), strict=True)
    return [Parameter(f"x{position}", *ends) for position, ends in enumerate(ranges)]


@dataclass(frozen=True)
class FunctionProblem(Problem):
    name = "forward"
    chunk_size = 256
    is_simulator = False
    """This keeps the calls that the function makes to a real problem visible to tracing."""

    function: Callable[[Tensor, Context], Tensor]
    ranges: Sequence[Parameter]
    precision: torch.dtype

    @property
    def parameters(self) -> Sequence[Parameter]:  # type: ignore[override]
        return self.ranges

    @property
    def dtype(self) -> torch.dtype:
        return self.precision

    def forward(self, x: Tensor, context: Context) -> Tensor:
        return self.function(x, context)
