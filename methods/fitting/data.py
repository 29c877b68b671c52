"""The observations of a fit: targets, their context, a weight for each sample, and the loss."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from methods.fitting.losses import Loss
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
    loss: Loss | None = None
    """The loss is None for least squares."""
    storage_eps: float = 0.0
    """This is the machine epsilon of the targets as the user stored them, if it is coarser than float64's."""

    def __len__(self) -> int:
        return len(self.target)

    @cached_property
    def weighted_target(self) -> Tensor:
        return weighted(self.target, self.weight)

    @cached_property
    def present(self) -> np.ndarray:
        """Flag the real numbers of the flattened targets that are not left out: (n, m), or (1, m) if all rows agree."""
        flags = torch.ones_like(self.target[:1], dtype=torch.bool)
        if self.weight is not None:
            flags = weight_diagonal(self.weight, self.target) != 0
        return flags.reshape(len(flags), -1).cpu().numpy().repeat(2 if self.target.is_complex() else 1, 1)

    @cached_property
    def samples(self) -> np.ndarray:
        """Count the real numbers that each example has to fit."""
        return np.broadcast_to(self.present.sum(1), len(self))

    def _flat_target(self) -> np.ndarray:
        """Return the weighted targets (n, m), in the units of the residuals."""
        target = self.weighted_target if self.loss is None else self.loss.transformed_target(self.weighted_target)
        return to_numpy(target).reshape(len(self), -1)

    def losses(self, weighted_output: Tensor) -> Tensor:
        output, target = weighted_output.double(), self.weighted_target
        residuals = output - target if self.loss is None else self.loss.residuals(output, target.double())
        return residuals.reshape(len(output), -1).square().sum(1) / 2

    @cached_property
    def norms(self) -> np.ndarray:
        """Return the Euclidean norm of each weighted target."""
        return norms_of(self._flat_target())

    @cached_property
    def centred_norms(self) -> np.ndarray:
        """Return the norm of each weighted target without its mean, or its whole norm if it is constant."""
        target = self._flat_target()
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
        return self.weight is not None and not (gaps & (weight_diagonal(self.weight, self.target) != 0)).any()

    def rows(self, index: np.ndarray) -> "Data":
        rows = torch.tensor(index, device=self.target.device)
        weight = self.weight if self.weight is None or len(self.weight) == 1 else self.weight[rows]
        context = {key: value[rows] for key, value in self.context.items()}
        return Data(context, self.target[rows], weight, self.loss, self.storage_eps)

    def with_precision(self, dtype: torch.dtype, context_dtype: torch.dtype) -> "Data":
        """Cast the data. Integers in the context are left as they are, because they may be indices."""

        def cast(values: Tensor, dtype: torch.dtype) -> Tensor:
            return values.to(dtype.to_complex() if values.is_complex() else dtype)

        context = {
            key: cast(values, context_dtype) if values.is_floating_point() or values.is_complex() else values
            for key, values in self.context.items()
        }
        weight = None if self.weight is None else cast(self.weight, dtype)
        return replace(self, context=context, target=cast(self.target, dtype), weight=weight)


def norms_of(vectors: np.ndarray) -> np.ndarray:
    """Return the Euclidean norms along the last axis, without a temporary array of squares."""
    return np.sqrt(np.einsum("...m,...m->...", vectors, vectors))


def weighted(values: Tensor, weight: Tensor | None) -> Tensor:
    """Turn outputs or targets into real numbers whose squared differences sum to chi-squared."""
    if weight is not None:
        values = torch.where(weight_diagonal(weight, values) != 0, values, 0)  # a missing sample may be NaN
        values = values * weight if weight.ndim == values.ndim else (weight.to(values) @ values[..., None])[..., 0]
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values


def weight_diagonal(weight: Tensor, values: Tensor) -> Tensor:
    return weight if weight.ndim == values.ndim else weight.diagonal(dim1=1, dim2=2)
