"""The function to be fitted, as a batched function of tensors that counts its calls, however it was written."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from methods.fitting.arrays import masked_values
from methods.fitting.data import Data
from methods.machinery.function_problem import FunctionProblem
from problems.base import Context, Pairs, Problem

Forward = Callable[..., Any]

_SIGNATURE_ADVICE = (
    "forward(x), or forward(x, context), takes all parameters in x: (k, d) for k examples, or (d,) for one. "
    "For curve_fit's f(t, a, b), pass lambda x: f(t, x[:, :1], x[:, 1:])"
)


@dataclass
class Model:
    function: Callable[[Tensor, Context], Tensor]
    dtype: torch.dtype
    differentiable: bool = True
    """If this is false, gradients are computed by finite differences."""
    name: str = FunctionProblem.name
    chunk_size: int = FunctionProblem.chunk_size
    loss: Callable[[Tensor, Tensor], Tensor] | None = None
    """The loss is None for least squares."""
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
    """Find the first calling convention that gives the targets' shape, in their precision if possible."""
    target = data.target
    single = target.dtype in (torch.float32, torch.complex64, torch.float16, torch.bfloat16)
    precisions = (torch.float32, torch.float64) if single else (torch.float64, torch.float32)
    on_arrays, on_tensors = partial(_on_arrays, forward), partial(_on_tensors, forward)
    conventions: list[tuple[Forward, bool]] = [
        (forward, True),
        (on_arrays, False),
        (on_tensors, False),
        (partial(_vectorised, forward), True),
        (partial(_looped, on_arrays), False),
        (partial(_looped, on_tensors), False),
    ]
    calls, errors = 0, []
    for function, differentiable in conventions:
        adapter = _Adapter(function, isinstance(context, Mapping), target.shape[1:], target.is_complex())
        for dtype in precisions:
            model = Model(adapter, dtype, differentiable, calls=calls)
            try:
                _check(model, adapter, data, start)
                return model
            except Exception as error:
                calls = model.calls
                errors.append(error)
                if not (isinstance(error, RuntimeError) and "type" in str(error)):
                    break  # the other precision helps only if torch objects to a dtype
    raise _most_informative(errors)


class _WrongOutput(ValueError):
    pass


class _NoGradient(Exception):
    pass


@dataclass
class _Adapter:
    """Calls `function` with the context in the form in which the user gave it, and checks the output."""

    function: Forward
    context_is_dict: bool
    shape: torch.Size
    complex: bool
    squeezed: bool = False
    """This tells whether the latest output lacked the axis of the examples."""

    def __call__(self, x: Tensor, context: Context) -> Tensor:
        # A context that is not a dict has a single value, or none.
        output = self.function(x, context) if self.context_is_dict else self.function(x, *context.values())
        if not isinstance(output, Tensor):
            raise _NoGradient
        wanted = (len(x), *self.shape)
        if output.shape != wanted and [k for k in output.shape if k != 1] != [k for k in wanted if k != 1]:
            advice = "It is called on selections of the examples, so any per-example data must come through the context"
            if not self.shape:
                advice += ". Each row of the targets is one example: for one curve, pass [curve]"
            raise _WrongOutput(
                f"forward gave shape {tuple(output.shape)} for x of shape {tuple(x.shape)}, but the targets need "
                f"{wanted}. {advice}"
            )
        if output.is_complex() != self.complex:
            kinds = ("real", "complex") if self.complex else ("complex", "real")
            raise _WrongOutput("forward gave {} numbers, but the targets are {}; make them alike".format(*kinds))
        self.squeezed = output.shape[:1] != wanted[:1]
        return output.reshape(wanted)


def _check(model: Model, adapter: _Adapter, data: Data, start: np.ndarray) -> None:
    """Raise an error unless the model works at the start. Lower its precision to that of its output."""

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
        if adapter.squeezed:  # a function for one example can pass for a batch of one
            simulate(3 if 2 in adapter.shape else 2)
    if output.real.is_floating_point() and output.real.dtype != torch.float64:
        model.dtype = torch.float32


def _most_informative(errors: list[Exception]) -> Exception:
    """Choose the error to report: a wrong output, or else the first that was not caused by asking for a gradient."""
    for error in errors[:3]:
        if isinstance(error, _WrongOutput):
            return ValueError(str(error))
    own = [error for error in errors if not isinstance(error, _NoGradient) and "requires grad" not in str(error)]
    own[0].add_note(_SIGNATURE_ADVICE)
    for other in dict.fromkeys(f"{type(error).__name__}: {error}" for error in own[1:] if str(error) != str(own[0])):
        own[0].add_note(f"Called in another way, it gave {other}")
    return own[0]


def _map_tensors(function: Callable[[Tensor], Any], arguments: tuple[Any, ...]) -> list[Any]:
    """Apply `function` to each argument, or to each of its values if it is a dict."""
    return [{k: function(v) for k, v in arg.items()} if isinstance(arg, dict) else function(arg) for arg in arguments]


def _as_tensor(returned: Any, like: Tensor) -> Tensor:
    values, missing, _ = masked_values(returned, "the output of forward")
    if not (values.is_floating_point() or values.is_complex()):
        values = values.to(like.dtype)
    return (values if missing is None else values.masked_fill(missing, torch.nan)).to(like.device, copy=True)


def _on_arrays(forward: Forward, *arguments: Any) -> Tensor:
    with np.errstate(all="ignore"):  # a search tries points that overflow
        arrays = _map_tensors(lambda values: values.detach().cpu().numpy().copy(), arguments)
        return _as_tensor(forward(*arrays), arguments[0])


def _on_tensors(forward: Forward, *arguments: Any) -> Tensor:
    with np.errstate(all="ignore"), torch.no_grad():
        return _as_tensor(forward(*_map_tensors(lambda values: values.detach().clone(), arguments)), arguments[0])


def _vectorised(forward: Forward, *arguments: Any) -> Tensor:
    return torch.vmap(forward)(*arguments)


def _looped(forward: Forward, *arguments: Any) -> Tensor:
    return torch.stack([forward(*_map_tensors(itemgetter(row), arguments)) for row in range(len(arguments[0]))])
