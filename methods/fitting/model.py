"""The function to be fitted, as a batched function of tensors that counts its calls and survives its own errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from methods.machinery.function_problem import FunctionProblem
from problems.base import Context, Pairs


@dataclass
class Model:
    function: Callable[[Tensor, Context], Tensor]
    output_shape: tuple[int, ...]
    is_complex: bool = False
    dtype: torch.dtype = torch.float64
    """This is the precision of the output, and so of the fit."""
    input_dtype: torch.dtype = torch.float64
    """This is the precision in which the function gets x and the context."""
    differentiable: bool = True
    """If this is false, gradients are computed by finite differences."""
    looped: bool = False
    """If this is true, the function takes one example, without the axis of examples."""
    name: str = FunctionProblem.name
    chunk_size: int = FunctionProblem.chunk_size
    loss: Callable[[Tensor, Tensor], Tensor] | None = None
    """This is a problem's own loss, if it has one."""
    prior: Callable[[int, int], Pairs] | None = None
    calls: int = 0
    failures: int = 0
    """This counts the points at which the function raised an error."""
    first_failure: str = ""

    def __call__(self, x: Tensor, context: Context, call_limit: float = math.inf) -> Tensor:
        """Simulate. The output is NaN where the function fails, and once `calls` has reached the limit."""
        x = x.to(self.input_dtype)
        affordable = int(max(0, min(len(x), call_limit - self.calls)))
        if affordable < len(x):
            paid = [self(x[:affordable], _rows(context, slice(affordable)), call_limit)] if affordable else []
            return torch.cat([*paid, self._diverged(x[affordable:])])
        self.calls += len(x)
        if self.looped:
            return torch.stack([self._simulate_one(x[row], _rows(context, row)) for row in range(len(x))])
        try:
            return self.function(x, context)
        except Exception as error:
            if len(x) == 1:
                return self._record_failure(x, error)
        # Groups of about the root of the batch's size find the failing rows with few repeats (Dorfman, 1943).
        size = math.isqrt(len(x)) if len(x) > 16 else 1
        groups = (slice(first, first + size) for first in range(0, len(x), size))
        return torch.cat([self(x[group], _rows(context, group), call_limit) for group in groups])

    @property
    def eps(self) -> float:
        return torch.finfo(self.dtype).eps

    def _simulate_one(self, x: Tensor, context: Context) -> Tensor:
        try:
            return self.function(x, context)
        except Exception as error:
            return self._record_failure(x[None], error)[0]

    def _record_failure(self, x: Tensor, error: Exception) -> Tensor:
        if not self.failures:
            point = ", ".join(f"{value:.6g}" for value in x[0].tolist())
            self.first_failure = f"at x = [{point}], with {type(error).__name__}: {error}"
        self.failures += 1
        return self._diverged(x)

    def _diverged(self, x: Tensor) -> Tensor:
        """Return NaN for each row. It depends on x, so that it has a gradient like any other output."""
        values = (x[:, 0] * math.nan).to(self.dtype.to_complex() if self.is_complex else self.dtype)
        return values.reshape(-1, *[1] * len(self.output_shape)).expand(-1, *self.output_shape)


def _rows(context: Context, rows: int | slice) -> Context:
    return {key: value[rows] for key, value in context.items()}
