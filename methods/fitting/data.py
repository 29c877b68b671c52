"""The observations of a fit: targets, their context, and a weight for each sample."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from methods.fitting.arrays import MaskedValues, first_row, masked_values
from methods.fitting.weights import weight_of
from methods.machinery.meter import to_numpy
from problems.base import Context


@dataclass(frozen=True)
class Data:
    context: Context
    target: Tensor
    """The target is zero where a sample is left out."""
    weight: Tensor | None = None
    """The weight is 1 / sigma, and zero where a sample is left out. With one more axis than the target, it is a
    whitening matrix. It has a single row if all examples share it."""

    def __len__(self) -> int:
        return len(self.target)

    @cached_property
    def weighted_target(self) -> Tensor:
        return weighted(self.target, self.weight)

    @cached_property
    def samples(self) -> np.ndarray:
        """Count the real numbers that each example has to fit."""
        counted = torch.ones_like(self.target[:1], dtype=torch.bool)
        if self.weight is not None:
            counted = _diagonal(self.weight, self.target) != 0
        count = counted.reshape(len(counted), -1).sum(1).cpu().numpy() * (1 + self.target.is_complex())
        return np.broadcast_to(count, len(self))

    @cached_property
    def norms(self) -> np.ndarray:
        """Return the Euclidean norm of each weighted target."""
        return norms_of(to_numpy(self.weighted_target).reshape(len(self), -1))

    @cached_property
    def centred_norms(self) -> np.ndarray:
        """Return the norm of each weighted target without its mean, or its whole norm if it is constant."""
        target = to_numpy(self.weighted_target).reshape(len(self), -1)
        ones = torch.ones_like(self.target[: 1 if self.weight is None else len(self.weight)])
        constant = np.broadcast_to(to_numpy(weighted(ones, self.weight)).reshape(len(ones), -1), target.shape)
        mean = np.einsum("km,km->k", target, constant) / np.maximum(norms_of(constant) ** 2, np.finfo(float).tiny)
        centred = norms_of(target - mean[:, None] * constant)
        return np.where(centred > 4 * np.finfo(float).eps * self.norms, centred, self.norms)

    def has_samples_of(self, other: "Data") -> bool:
        """Tell whether `other` has every sample that these data have. All examples must share their weights."""
        if other.weight is None:
            return True
        gaps = other.weight.to(self.target.device) == 0
        return self.weight is not None and not (gaps & (_diagonal(self.weight, self.target) != 0)).any()

    def rows(self, index: np.ndarray) -> "Data":
        rows = torch.tensor(index, device=self.target.device)
        weight = self.weight if self.weight is None or len(self.weight) == 1 else self.weight[rows]
        return Data({key: value[rows] for key, value in self.context.items()}, self.target[rows], weight)

    def with_precision(self, dtype: torch.dtype) -> "Data":
        """Cast the data. Integers in the context are left as they are, because they may be indices."""

        def cast(values: Tensor) -> Tensor:
            return values.to(dtype.to_complex() if values.is_complex() else dtype)

        context = {key: cast(v) if v.is_floating_point() or v.is_complex() else v for key, v in self.context.items()}
        return Data(context, cast(self.target), None if self.weight is None else cast(self.weight))


def norms_of(vectors: np.ndarray) -> np.ndarray:
    """Return the Euclidean norms along the last axis, without a temporary array of squares."""
    return np.sqrt(np.einsum("...m,...m->...", vectors, vectors))


def weighted(values: Tensor, weight: Tensor | None) -> Tensor:
    """Turn outputs or targets into real numbers whose squared differences sum to chi-squared."""
    if weight is not None:
        values = torch.where(_diagonal(weight, values) != 0, values, 0)  # a missing sample may be NaN
        values = values * weight if weight.ndim == values.ndim else (weight.to(values) @ values[..., None])[..., 0]
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values


def _diagonal(weight: Tensor, values: Tensor) -> Tensor:
    return weight if weight.ndim == values.ndim else weight.diagonal(dim1=1, dim2=2)


def data_of(targets: Any, context: Any, sigma: Any = None, nan_policy: str = "raise") -> Data:
    """Check and convert these arguments of `solve`."""
    if nan_policy not in ("raise", "omit"):
        raise ValueError(f'nan_policy must be "raise" or "omit", not {nan_policy!r}')
    omit = nan_policy == "omit"
    observed = _per_example(targets, "targets")
    target, missing = observed.values, _missing(observed, "targets", omit)

    named = context if isinstance(context, Mapping) else {} if context is None else {"context": context}
    inputs = {}
    for key, given in named.items():
        name = f"context[{key!r}]" if isinstance(context, Mapping) else "context"
        array = _per_example(given, name, len(target))
        _check_lengths(array, observed, name)
        values, gaps = array.values.to(target.device), _missing(array, name, omit).to(target.device)
        if gaps.any():
            missing = missing | _samples_of(gaps, target.shape, name)
            values = _forward_filled(values, gaps)
        inputs[key] = values

    if not missing.any() and sigma is None:
        return Data(inputs, target)
    deviations = masked_values(1.0 if sigma is None else sigma, "sigma")
    _check_lengths(deviations, observed, "sigma")
    weight = weight_of(deviations, missing, omit)
    if not weight.any():
        raise ValueError("every sample is masked or missing, so there is nothing to fit")
    target = target.masked_fill(_diagonal(weight, target) == 0, 0)
    return Data(inputs, target, weight[:1].clone() if (weight == weight[:1]).all() else weight)


def _per_example(given: Any, name: str, n: int | None = None) -> MaskedValues:
    array = masked_values(given, name)
    shape = tuple(array.values.shape)
    if not shape or 0 in shape or n not in (None, shape[0]):
        rows = "at least one row" if n is None else f"{n} rows"
        raise ValueError(f"{name} must have {rows}, one per example, but its shape is {shape}")
    return array


def _missing(array: MaskedValues, name: str, omit: bool) -> Tensor:
    values = array.values
    missing = torch.zeros_like(values, dtype=torch.bool) if array.missing is None else array.missing
    missing = missing | values.isnan() if omit else missing
    if (invalid := ~(values.isfinite() | missing)).any():
        advice = 'nan_policy="omit" leaves out NaN, and a mask any value'
        raise ValueError(f"{name} holds NaN or infinity, first in row {first_row(invalid)}; {advice}")
    return missing


def _check_lengths(array: MaskedValues, observed: MaskedValues, name: str) -> None:
    for row, (own, wanted) in enumerate(zip(array.lengths or [], observed.lengths or [], strict=False)):
        if own != wanted:
            raise ValueError(f"row {row} of {name} has {own} values, but its target has {wanted}")


def _samples_of(gaps: Tensor, shape: torch.Size, name: str) -> Tensor:
    """Flag the targets' samples whose context is missing. One of the two shapes must begin with the other."""
    shared = min(gaps.ndim, len(shape))
    if gaps.shape[:shared] != shape[:shared]:
        raise ValueError(
            f"{name} has a gap in row {first_row(gaps)}, but its shape {tuple(gaps.shape)} does not tell "
            f"which samples of the targets {tuple(shape)} to leave out; fill it in"
        )
    return gaps.reshape(*shape[:shared], -1).any(-1).reshape(*shape[:shared], *[1] * (len(shape) - shared))


def _forward_filled(values: Tensor, gaps: Tensor) -> Tensor:
    """Fill each missing value with the one before it, or else the first, so that the model stays finite there."""
    axis = min(1, values.ndim - 1)
    places = torch.arange(values.shape[axis], device=values.device).reshape(-1, *[1] * (values.ndim - axis - 1))
    first = (~gaps).byte().argmax(axis, keepdim=True)
    source = torch.where(gaps, first, places).cummax(axis).values
    return values.masked_fill(gaps, 1).gather(axis, source)
