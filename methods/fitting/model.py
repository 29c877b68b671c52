"""The function to be fitted, batched and counted, whichever way it was written."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from methods.fitting.arrays import numbers_of
from methods.fitting.data import SINGLE_CONTEXT, Data
from methods.machinery.function_problem import FunctionProblem
from problems.base import Context, Pairs, Problem

Forward = Callable[..., Any]

_CALLING = (
    "forward(x), or forward(x, context), takes all parameters in x: (k, d) for k examples, or (d,) for one. "
    "For curve_fit's f(t, a, b), pass lambda x: f(t, x[:, :1], x[:, 1:])"
)


@dataclass
class Model:
    function: Callable[[Tensor, Context], Tensor]
    dtype: torch.dtype
    differentiable: bool = True
    """Otherwise its gradients are finite differences."""
    name: str = FunctionProblem.name
    chunk_size: int = FunctionProblem.chunk_size
    loss: Callable[[Tensor, Tensor], Tensor] | None = None
    """None for least squares."""
    prior: Callable[[int, int], Pairs] | None = None
    calls: int = 0

    def __call__(self, x: Tensor, context: Context) -> Tensor:
        self.calls += len(x)
        return self.function(x, context)

    @property
    def eps(self) -> float:
        return torch.finfo(self.dtype).eps


def model_of_problem(problem: Problem) -> Model:
    loss = None if type(problem).loss is Problem.loss else problem.loss
    return Model(problem.forward, problem.dtype, True, problem.name, problem.chunk_size, loss, problem.training_pairs)


def model_of_function(forward: Forward, context: Any, data: Data, start: np.ndarray) -> Model:
    """The first way of calling `forward` that gives the targets' shape, in their precision if it can."""
    target = data.target
    single = target.dtype in (torch.float32, torch.complex64, torch.float16, torch.bfloat16)
    precisions = (torch.float32, torch.float64) if single else (torch.float64, torch.float32)
    on_arrays, on_tensors = partial(_on_arrays, forward), partial(_on_tensors, forward)
    ways: list[tuple[Forward, bool]] = [
        (forward, True),
        (on_arrays, False),
        (on_tensors, False),
        (partial(_mapped, forward), True),
        (partial(_looped, on_arrays), False),
        (partial(_looped, on_tensors), False),
    ]
    named = None if context is None else isinstance(context, Mapping)
    calls, errors = 0, []
    for way, differentiable in ways:
        caller = _Caller(way, named, target.shape[1:], target.is_complex())
        for dtype in precisions:
            model = Model(caller, dtype, differentiable, calls=calls)
            try:
                _try(model, caller, data, start)
                return model
            except Exception as error:
                calls = model.calls
                errors.append(error)
                if not (isinstance(error, RuntimeError) and "type" in str(error)):
                    break
    raise _most_telling(errors)


class _WrongOutput(ValueError):
    pass


class _NoGradient(Exception):
    pass


@dataclass
class _Caller:
    way: Forward
    named: bool | None
    """Whether the context is a dict; None if there is no context."""
    shape: torch.Size
    complex: bool
    squeezed: bool = False
    """Whether the last output lacked the axis of the examples."""

    def __call__(self, x: Tensor, context: Context) -> Tensor:
        known = [] if self.named is None else [context if self.named else context[SINGLE_CONTEXT]]
        output = self.way(x, *known)
        if not isinstance(output, Tensor):
            raise _NoGradient
        wanted = (len(x), *self.shape)
        if output.shape != wanted and [k for k in output.shape if k != 1] != [k for k in wanted if k != 1]:
            advice = "It is called on selections of the examples, so any per-example data must come through the context"
            raise _WrongOutput(
                f"forward gave shape {tuple(output.shape)} for x of shape {tuple(x.shape)}, but the targets need "
                f"{wanted}. {advice}"
                + ". Each row of the targets is one example: for one curve, pass [curve]"
                * (not self.shape)
            )
        if output.is_complex() != self.complex:
            kinds = ("real", "complex") if self.complex else ("complex", "real")
            raise _WrongOutput("forward gave {} numbers, but the targets are {}; make them alike".format(*kinds))
        self.squeezed = output.shape[:1] != wanted[:1]
        return output.reshape(wanted)


def _try(model: Model, caller: _Caller, data: Data, start: np.ndarray) -> None:
    """Raises unless the model works. Lowers its precision to that of its output."""

    def simulate(count: int) -> Tensor:
        x = torch.tensor(start[[0] * count], dtype=model.dtype, device=data.target.device)
        context = data.rows(np.zeros(count, dtype=int)).with_precision(model.dtype).context
        output = model(x.requires_grad_(model.differentiable), context)
        if model.differentiable and not (
            output.requires_grad and torch.autograd.grad(output.real.sum(), x, allow_unused=True)[0] is not None
        ):
            raise _NoGradient
        return output

    with torch.enable_grad(), warnings.catch_warnings(action="ignore"):
        output = simulate(1)
        if caller.squeezed:  # a function for one example can pass for a batch of one
            simulate(3 if 2 in caller.shape else 2)
    if output.real.is_floating_point() and output.real.dtype != torch.float64:
        model.dtype = torch.float32


def _most_telling(errors: list[Exception]) -> Exception:
    """A wrong output says most. An error that only our asking for a gradient caused says least."""
    for error in errors[:3]:
        if isinstance(error, _WrongOutput):
            return ValueError(str(error))
    own = [error for error in errors if not isinstance(error, _NoGradient) and "requires grad" not in str(error)]
    own[0].add_note(_CALLING)
    for other in dict.fromkeys(f"{type(error).__name__}: {error}" for error in own[1:] if str(error) != str(own[0])):
        own[0].add_note(f"Called in another way, it gave {other}")
    return own[0]


def _each(function: Callable[[Any], Any], known: tuple[Any, ...]) -> list[Any]:
    return [
        {key: function(v) for key, v in part.items()} if isinstance(part, dict) else function(part) for part in known
    ]


def _output(returned: Any, like: Tensor) -> Tensor:
    values, absent, _ = numbers_of(returned, "the output of forward")
    if not (values.is_floating_point() or values.is_complex()):
        values = values.to(like.dtype)
    return (values if absent is None else values.masked_fill(absent, torch.nan)).to(like.device, copy=True)


def _on_arrays(forward: Forward, *given: Any) -> Tensor:
    with np.errstate(all="ignore"):  # a search tries points that overflow
        return _output(forward(*_each(lambda values: values.detach().cpu().numpy().copy(), given)), given[0])


def _on_tensors(forward: Forward, *given: Any) -> Tensor:
    with np.errstate(all="ignore"), torch.no_grad():
        return _output(forward(*_each(lambda values: values.detach().clone(), given)), given[0])


def _mapped(forward: Forward, *given: Any) -> Tensor:
    return torch.vmap(forward)(*given)


def _looped(forward: Forward, *given: Any) -> Tensor:
    return torch.stack([forward(*_each(itemgetter(row), given)) for row in range(len(given[0]))])
