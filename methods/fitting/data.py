"""The observations of a fit: targets, their context, and a weight for each sample."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from methods.fitting.arrays import Numbers, first_row, numbers_of
from methods.fitting.weights import weight_of
from methods.machinery.meter import to_numpy
from problems.base import Context

SINGLE_CONTEXT = "context"
"""The name under which a context that is one tensor is kept."""


@dataclass(frozen=True)
class Data:
    context: Context
    target: Tensor
    """Zero where a sample is left out."""
    weight: Tensor | None = None
    """1 / sigma, and zero where a sample is left out; or, with one more axis, the matrix that undoes
    correlations. It has a single row if the examples share it."""

    def __len__(self) -> int:
        return len(self.target)

    @cached_property
    def weighted_target(self) -> Tensor:
        return weighted(self.target, self.weight)

    @cached_property
    def samples(self) -> np.ndarray:
        """How many real numbers each example has to fit."""
        counted = torch.ones_like(self.target[:1], dtype=torch.bool)
        if self.weight is not None:
            counted = _diagonal(self.weight, self.target) != 0
        count = counted.reshape(len(counted), -1).sum(1).cpu().numpy() * (1 + self.target.is_complex())
        return np.broadcast_to(count, len(self))

    @cached_property
    def norms(self) -> np.ndarray:
        """The length of each weighted target."""
        return lengths_of(to_numpy(self.weighted_target).reshape(len(self), -1))

    @cached_property
    def spreads(self) -> np.ndarray:
        """The length of what varies in each weighted target, or of all of it where nothing does."""
        target = to_numpy(self.weighted_target).reshape(len(self), -1)
        ones = torch.ones_like(self.target[: 1 if self.weight is None else len(self.weight)])
        level = np.broadcast_to(to_numpy(weighted(ones, self.weight)).reshape(len(ones), -1), target.shape)
        mean = np.einsum("km,km->k", target, level) / np.maximum(lengths_of(level) ** 2, np.finfo(float).tiny)
        spread = lengths_of(target - mean[:, None] * level)
        return np.where(spread > 4 * np.finfo(float).eps * self.norms, spread, self.norms)

    def has_samples_of(self, other: "Data") -> bool:
        """Whether `other` has no gap where this, with shared weights, has a sample."""
        if other.weight is None:
            return True
        gaps = other.weight.to(self.target.device) == 0
        return self.weight is not None and not (gaps & (_diagonal(self.weight, self.target) != 0)).any()

    def rows(self, index: np.ndarray) -> "Data":
        chosen = torch.tensor(index, device=self.target.device)
        weight = self.weight if self.weight is None or len(self.weight) == 1 else self.weight[chosen]
        return Data({key: value[chosen] for key, value in self.context.items()}, self.target[chosen], weight)

    def with_precision(self, dtype: torch.dtype) -> "Data":
        """Whole numbers in the context stay whole: they may be indices."""

        def cast(values: Tensor) -> Tensor:
            return values.to(dtype.to_complex() if values.is_complex() else dtype)

        context = {key: cast(v) if v.is_floating_point() or v.is_complex() else v for key, v in self.context.items()}
        return Data(context, cast(self.target), None if self.weight is None else cast(self.weight))


def lengths_of(vectors: np.ndarray) -> np.ndarray:
    """Along the last axis, with no array of squares in between."""
    return np.sqrt(np.einsum("...m,...m->...", vectors, vectors))


def weighted(values: Tensor, weight: Tensor | None) -> Tensor:
    """Outputs or targets as real numbers whose squared distances add up to chi squared."""
    if weight is not None:
        values = torch.where(_diagonal(weight, values) != 0, values, 0)  # a gap may hold NaN
        values = values * weight if weight.ndim == values.ndim else (weight.to(values) @ values[..., None])[..., 0]
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values


def _diagonal(weight: Tensor, values: Tensor) -> Tensor:
    return weight if weight.ndim == values.ndim else weight.diagonal(dim1=1, dim2=2)


def data_of(targets: Any, context: Any, sigma: Any = None, nan_policy: str = "raise") -> Data:
    """From the arguments of `solve`."""
    if nan_policy not in ("raise", "omit"):
        raise ValueError(f'nan_policy must be "raise" or "omit", not {nan_policy!r}')
    omit = nan_policy == "omit"
    observed = _per_example(targets, "targets")
    target, absent = observed.values, _gaps(observed, "targets", omit)

    named = context if isinstance(context, Mapping) else {} if context is None else {SINGLE_CONTEXT: context}
    known = {}
    for key, given in named.items():
        name = f"context[{key!r}]" if isinstance(context, Mapping) else "context"
        numbers = _per_example(given, name, len(target))
        _check_lengths(numbers, observed, name)
        values, gaps = numbers.values.to(target.device), _gaps(numbers, name, omit).to(target.device)
        if gaps.any():
            absent = absent | _samples_of(gaps, target.shape, name)
            values = _filled(values, gaps)
        known[key] = values

    if not absent.any() and sigma is None:
        return Data(known, target)
    deviations = numbers_of(1.0 if sigma is None else sigma, "sigma")
    _check_lengths(deviations, observed, "sigma")
    weight = weight_of(deviations, absent, omit)
    if not weight.any():
        raise ValueError("every sample is masked or missing, so there is nothing to fit")
    target = target.masked_fill(_diagonal(weight, target) == 0, 0)
    return Data(known, target, weight[:1].clone() if (weight == weight[:1]).all() else weight)


def _per_example(given: Any, name: str, n: int | None = None) -> Numbers:
    numbers = numbers_of(given, name)
    shape = tuple(numbers.values.shape)
    if not shape or 0 in shape or n not in (None, shape[0]):
        rows = "at least one row" if n is None else f"{n} rows"
        raise ValueError(f"{name} must have {rows}, one per example, but its shape is {shape}")
    return numbers


def _gaps(numbers: Numbers, name: str, omit: bool) -> Tensor:
    values = numbers.values
    absent = torch.zeros_like(values, dtype=torch.bool) if numbers.absent is None else numbers.absent
    absent = absent | values.isnan() if omit else absent
    if (broken := ~(values.isfinite() | absent)).any():
        advice = 'nan_policy="omit" leaves out NaN, and a mask any value'
        raise ValueError(f"{name} holds NaN or infinity, first in row {first_row(broken)}; {advice}")
    return absent


def _check_lengths(numbers: Numbers, observed: Numbers, name: str) -> None:
    if numbers.lengths and observed.lengths and numbers.lengths != observed.lengths:
        for row, (own, wanted) in enumerate(zip(numbers.lengths, observed.lengths, strict=False)):
            if own != wanted:
                raise ValueError(f"row {row} of {name} has {own} values, but its target has {wanted}")


def _samples_of(gaps: Tensor, shape: torch.Size, name: str) -> Tensor:
    """The samples that gaps in a context belong to: one of the two shapes must begin with the other."""
    shared = min(gaps.ndim, len(shape))
    if gaps.shape[:shared] != shape[:shared]:
        raise ValueError(
            f"{name} has a gap in row {first_row(gaps)}, but its shape {tuple(gaps.shape)} does not tell "
            f"which samples of the targets {tuple(shape)} to leave out; fill it in"
        )
    return gaps.reshape(*shape[:shared], -1).any(-1).reshape(*shape[:shared], *[1] * (len(shape) - shared))


def _filled(values: Tensor, gaps: Tensor) -> Tensor:
    """Each gap repeats the value before it, or else the first, so that the model stays finite there."""
    axis = min(1, values.ndim - 1)
    places = torch.arange(values.shape[axis], device=values.device).reshape(-1, *[1] * (values.ndim - axis - 1))
    first = (~gaps).byte().argmax(axis, keepdim=True)
    source = torch.where(gaps, first, places).cummax(axis).values
    return values.masked_fill(gaps, 1).gather(axis, source)
