"""Finding out by trial how a user's function is to be called: with tensors or arrays, on a batch or on one example."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from methods.fitting.arrays import masked_values
from methods.fitting.bounds import Box
from methods.fitting.data import Data
from methods.fitting.dataset import Dataset
from methods.fitting.model import Model
from problems.base import Context, Problem

Forward = Callable[..., Any]

MAX_TRIAL_EXAMPLES = 64
"""A function that fails at the starts of this many examples, spread over the set, is taken to fail for all."""

_SIGNATURE_ADVICE = (
    "forward(x), or forward(x, context), takes all parameters in x: (k, d) for k examples, or (d,) for one. "
    "For curve_fit's f(t, a, b), pass lambda x: f(t, x[:, :1], x[:, 1:])"
)


@contextmanager
def quiet_numpy() -> Iterator[None]:
    """Silence NumPy's warnings about points that overflow, and about its functions being given our tensors."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".*__array(_wrap|_prepare)?__", DeprecationWarning)
        yield


def trial_examples(dataset: Dataset, box: Box) -> Iterator[tuple[np.ndarray, Data]]:
    """Yield the start (1, d) and the data of each example on which a function is tried, until it works on one."""
    rows = np.flatnonzero(dataset.samples)
    count = min(len(rows), MAX_TRIAL_EXAMPLES) if dataset.context or len(box.start) > 1 else 1
    for row in rows[np.linspace(0, len(rows) - 1, count).astype(int), None]:
        yield box.rows(row).start, dataset.data(row)


def model_of_problem(problem: Problem, dataset: Dataset, box: Box) -> Model:
    """Raise the problem's first error if it fails at the start of every example that is tried."""
    errors = []
    for start, data in trial_examples(dataset, box):
        x = torch.tensor(start, dtype=problem.dtype, device=data.target.device)
        try:
            with torch.no_grad():
                output = problem.forward(x, data.with_precision(problem.dtype, problem.dtype).context)
        except Exception as error:
            errors.append(error)
            continue
        return Model(
            problem.forward,
            tuple(output.shape[1:]),
            dtype=problem.dtype,
            input_dtype=problem.dtype,
            name=problem.name,
            chunk_size=problem.chunk_size,
            loss=None if type(problem).loss is Problem.loss else problem.loss,
            prior=problem.training_pairs,
        )
    raise errors[0]


def model_of_function(forward: Forward, dataset: Dataset, box: Box) -> Model:
    """Find the first calling convention that gives the targets' shape, in float64 if possible."""
    on_arrays, on_tensors = partial(_on_arrays, forward), partial(_on_tensors, forward)
    conventions: list[tuple[Forward, bool, bool]] = [
        # (the function, whether it is differentiable, whether it is looped)
        (forward, True, False),
        (on_arrays, False, False),
        (on_tensors, False, False),
        (partial(_vectorised, forward), True, False),
        (on_arrays, False, True),
        (on_tensors, False, True),
    ]
    calls, errors = 0, []
    for trial, (start, data) in enumerate(trial_examples(dataset, box)):
        shape, is_complex = tuple(data.target.shape[1:]), data.target.is_complex()
        for convention in conventions:
            function, differentiable, looped = convention
            adapter = _Adapter(function, dataset.context_is_dict, shape, is_complex, looped)
            for dtype in (torch.float64, torch.float32):
                model = Model(adapter, shape, is_complex, dtype, dtype, differentiable, looped, calls=calls)
                try:
                    _check(model, adapter, data, start)
                    return model
                except Exception as error:
                    calls = model.calls
                    # The functions for one example are tried last, so a wrong output of theirs says little.
                    if trial == 0 and not (isinstance(error, OutputMismatch) and conventions.index(convention) > 2):
                        errors.append(error)
                    # A model for float32 data may accept nothing else, and other libraries say so in their own ways.
                    is_dtype_error = isinstance(error, RuntimeError) and "type" in str(error)
                    if not (is_dtype_error or dataset.is_single_precision):
                        break
    raise _most_informative(errors)


class OutputMismatch(ValueError):
    pass


class _NoGradient(Exception):
    pass


@dataclass
class _Adapter:
    """Calls `function` with the context in the form in which the user gave it, and checks the output."""

    function: Forward
    context_is_dict: bool
    shape: tuple[int, ...]
    complex: bool
    looped: bool
    squeezed: bool = False
    """This tells whether the latest output lacked the axis of the examples."""

    def __call__(self, x: Tensor, context: Context) -> Tensor:
        # A context that is not a dict has a single value, or none.
        output = self.function(x, context) if self.context_is_dict else self.function(x, *context.values())
        if not isinstance(output, Tensor):
            raise _NoGradient
        wanted = self.shape if self.looped else (len(x), *self.shape)
        if output.shape != wanted and [k for k in output.shape if k != 1] != [k for k in wanted if k != 1]:
            shapes = f"shape {tuple(output.shape)} for x of shape {tuple(x.shape)}"
            raise OutputMismatch(f"forward gave {shapes}, but the targets need {wanted}")
        if output.is_complex() != self.complex:
            kinds = ("real", "complex") if self.complex else ("complex", "real")
            raise OutputMismatch("forward gave {} numbers, but the targets are {}; make them alike".format(*kinds))
        self.squeezed = not self.looped and output.shape[:1] != wanted[:1]
        return output if output.shape == wanted else output.reshape(wanted)


def _check(model: Model, adapter: _Adapter, data: Data, start: np.ndarray) -> None:
    """Raise an error unless the model works at this example's start. Lower its precision to that of its output."""

    def simulate(count: int) -> Tensor:
        x = torch.tensor(start[[0] * count], dtype=model.dtype, device=data.target.device)
        context = data.rows(np.zeros(count, dtype=int)).with_precision(model.dtype, model.dtype).context
        model.calls += count
        if model.looped:
            return adapter(x[0], {key: value[0] for key, value in context.items()})
        output = adapter(x.requires_grad_(model.differentiable), context)
        if model.differentiable and not (
            output.requires_grad and torch.autograd.grad(output.real.sum(), x, allow_unused=True)[0] is not None
        ):
            raise _NoGradient
        return output

    with torch.enable_grad(), np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        try:
            output = simulate(1)
            if adapter.squeezed:  # a function for one example can pass for a batch of one
                simulate(3 if 2 in adapter.shape else 2)
        except OutputMismatch as error:
            advice = "It is called on selections of the examples, so any per-example data must come through the context"
            if not adapter.shape:
                advice += ". Each row of the targets is one example: for one curve, pass [curve]"
            raise OutputMismatch(f"{error}. {advice}" if "shape" in str(error) else str(error)) from None
    if output.real.is_floating_point() and output.real.dtype != torch.float64:
        model.dtype = torch.float32


def _most_informative(errors: list[Exception]) -> Exception:
    """Choose the error to report: a wrong output, or else the first that was not caused by asking for a gradient."""
    for error in errors:
        if isinstance(error, OutputMismatch):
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
    if missing is not None:
        values = values.masked_fill(missing, torch.nan)
    return values.to(like.device, copy=True, memory_format=torch.contiguous_format)


def _on_arrays(forward: Forward, *arguments: Any) -> Tensor:
    arrays = _map_tensors(lambda values: values.detach().cpu().numpy().copy(), arguments)
    return _as_tensor(forward(*arrays), arguments[0])


@torch.no_grad()
def _on_tensors(forward: Forward, *arguments: Any) -> Tensor:
    return _as_tensor(forward(*_map_tensors(lambda values: values.detach().clone(), arguments)), arguments[0])


def _vectorised(forward: Forward, *arguments: Any) -> Tensor:
    return torch.vmap(forward)(*arguments)
