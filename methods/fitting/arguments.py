"""Checking what a user passes to `solve`, and turning it into tensors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from problems.base import Context, Examples, Parameter

SINGLE_CONTEXT = "context"
"""The name under which a context that is one tensor is kept."""


def as_tensor(values: Any, name: str) -> Tensor:
    if isinstance(values, Tensor):
        tensor = values.detach()
    else:
        try:
            tensor = torch.from_numpy(np.array(values))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers") from error
    if tensor.is_complex():
        raise ValueError(f"{name} is complex; give its real and imaginary parts, as torch.view_as_real does")
    return tensor


def _finite_rows(values: Any, name: str, n: int | None = None) -> Tensor:
    tensor = as_tensor(values, name)
    if tensor.ndim == 0 or tensor.numel() == 0 or n not in (None, len(tensor)):
        rows = "at least one row" if n is None else f"{n} rows"
        raise ValueError(f"{name} must have {rows}, one per example, but its shape is {tuple(tensor.shape)}")
    broken = (~tensor.isfinite()).reshape(len(tensor), -1).any(1).nonzero()
    if len(broken):
        raise ValueError(f"{name} holds NaN or infinity, first in row {int(broken[0])}")
    return tensor


def examples_of(targets: Any, context: Any) -> Examples:
    target = _finite_rows(targets, "targets")
    named: Context = {}
    if isinstance(context, Mapping):
        named = {key: _finite_rows(value, f"context[{key!r}]", len(target)) for key, value in context.items()}
    elif context is not None:
        named = {SINGLE_CONTEXT: _finite_rows(context, "context", len(target))}
    return Examples(named, target).to(target.device)


def with_precision(examples: Examples, dtype: torch.dtype) -> Examples:
    """Whole numbers in the context stay whole: they may be indices."""
    context = {key: value.to(dtype) if value.is_floating_point() else value for key, value in examples.context.items()}
    return Examples(context, examples.target.to(dtype))


def ranges_of(bounds: Any) -> list[Parameter]:
    ends = as_tensor(bounds, "bounds")
    if ends.ndim != 2 or ends.shape[1] != 2 or len(ends) == 0:
        raise ValueError(f"bounds must be a list of (low, high) pairs, one per parameter, not {bounds!r}")
    return [Parameter(f"bounds[{position}]", low, high) for position, (low, high) in enumerate(ends.tolist())]


def start_of(start: Any, ranges: list[Parameter], n: int) -> Tensor:
    """(n, d), from one point for all, a point for each, or nothing."""
    d = len(ranges)
    x = as_tensor([parameter.first_guess for parameter in ranges] if start is None else start, "start").double()
    if x.shape not in ((d,), (1, d), (n, d)) and not (d == 1 and x.shape in ((), (n,))):
        raise ValueError(f"start must have shape ({d},) or ({n}, {d}), not {tuple(x.shape)}")
    if not x.isfinite().all():
        raise ValueError("start holds NaN or infinity")
    return x.reshape(-1, d).expand(n, d)
