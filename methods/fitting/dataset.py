"""The user's targets, context and sigma as they are stored. Rows are converted to `Data` only when they are fitted."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from methods.fitting.arrays import MaskedValues, example_name, masked_values
from methods.fitting.data import Data, weight_diagonal
from methods.fitting.labels import aligned, aligned_context
from methods.fitting.losses import Loss, PoissonLoss
from methods.fitting.weights import broadcast_sigma, whitening

BLOCK_ENTRIES = 2**19
"""The examples are checked in blocks of about this many samples, which bounds the memory."""


@dataclass
class Dataset:
    """Every array begins with the axes `batch_shape`. `rows` numbers the examples in row-major order."""

    batch_shape: tuple[int, ...]
    targets: MaskedValues
    context: Mapping[str, MaskedValues]
    sigma: MaskedValues | None = None
    """It has the targets' shape, or one more axis if it holds covariance matrices."""
    omit: bool = False
    loss: Loss | None = None
    context_is_dict: bool = True
    samples: np.ndarray = field(init=False)
    """This is the count of real numbers that each example has to fit."""

    def __post_init__(self) -> None:
        entries = math.prod(self.targets.values.shape[len(self.batch_shape) :])
        blocks = np.array_split(np.arange(len(self)), min(len(self), math.ceil(len(self) * entries / BLOCK_ENTRIES)))
        self.samples = np.concatenate([self.data(rows).samples for rows in blocks])
        if not self.samples.any():
            raise ValueError("every sample is masked or missing, so there is nothing to fit")

    def __len__(self) -> int:
        return math.prod(self.batch_shape)

    @property
    def is_single_precision(self) -> bool:
        """Tell whether the targets are stored in float32 or less."""
        values = self.targets.values
        return (values.is_floating_point() or values.is_complex()) and torch.finfo(values.dtype).bits < 64

    def data(self, rows: np.ndarray) -> Data:
        """Copy these examples, in the precision in which they are stored. Raises ValueError if a value is invalid."""
        target, missing = self._checked(self.targets, rows, "targets")
        if isinstance(self.loss, PoissonLoss):
            self._refuse(
                (target < 0) & ~missing, rows, 'loss="poisson" needs counts, but targets is negative in row {}'
            )
        empty, context = missing.reshape(len(rows), -1).all(1), {}
        for key, array in self.context.items():
            name = f"context[{key!r}]" if self.context_is_dict else "context"
            values, gaps = self._checked(array, rows, name, empty)
            if gaps.any():
                missing = missing | self._samples_of(gaps & ~_per_row(empty, gaps), target.shape, rows, name)
                values = _forward_filled(values, gaps)
            context[key] = values
        weight = self._weight(rows, missing)
        if weight is not None:
            target = target.masked_fill(weight_diagonal(weight, target) == 0, 0)
            weight = weight[:1].clone() if (weight == weight[:1]).all() else weight
        storage_eps = torch.finfo(target.dtype).eps if self.is_single_precision else 0.0
        return Data(context, target, weight, self.loss, storage_eps)

    def _take(self, array: MaskedValues, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return the values of these examples and their mask, on the targets' device."""
        index = np.unravel_index(rows, self.batch_shape)

        def take(values: Tensor) -> Tensor:
            selection = tuple(torch.tensor(part, device=values.device) for part in index)
            return values[selection].contiguous().to(self.targets.values.device)

        values = take(array.values)
        return values, torch.zeros_like(values, dtype=torch.bool) if array.missing is None else take(array.missing)

    def _checked(
        self, array: MaskedValues, rows: np.ndarray, name: str, empty: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the values and flag the missing ones. An example with no sample may hold anything."""
        values, missing = self._take(array, rows)
        if self.omit:
            missing = missing | values.isnan()
        if empty is not None:
            missing = missing | (~values.isfinite() & _per_row(empty, values))
        advice = 'nan_policy="omit" leaves out NaN, and a mask any value'
        self._refuse(~(values.isfinite() | missing), rows, f"{name} holds NaN or infinity, first in row {{}}; {advice}")
        return values, missing

    def _weight(self, rows: np.ndarray, missing: Tensor) -> Tensor | None:
        if self.sigma is None:
            return (~missing).double() if missing.any() else None
        if self.sigma.values.ndim > self.targets.values.ndim:
            is_common = not any(self.sigma.values.stride()[: len(self.batch_shape)])
            return whitening(self._take(self.sigma, rows[:1] if is_common else rows)[0].double(), missing)
        sigma, masked = self._take(self.sigma, rows)
        missing = missing | masked | (sigma.isnan() & self.omit)
        if (invalid := ~(missing | (sigma > 0))).any():
            self._refuse(invalid, rows, f"sigma must be positive, but row {{}} has {float(sigma[invalid][0])}")
        return torch.where(missing, 0, 1 / sigma.double())

    def _samples_of(self, gaps: Tensor, shape: torch.Size, rows: np.ndarray, name: str) -> Tensor:
        """Flag the targets' samples whose context is missing. One of the two shapes must begin with the other."""
        common = min(gaps.ndim, len(shape))
        if gaps.shape[:common] != shape[:common]:
            message = (
                f"{name} has a gap in row {{}}, but its shape {tuple(gaps.shape[1:])} does not tell "
                f"which samples of that target {tuple(shape[1:])} to leave out; fill it in"
            )
            self._refuse(gaps, rows, message)
            common = 1
        return gaps.reshape(*shape[:common], -1).any(-1).reshape(*shape[:common], *[1] * (len(shape) - common))

    def _refuse(self, invalid: Tensor, rows: np.ndarray, message: str) -> None:
        """Raise ValueError if any value is flagged. The first such example takes the place of {} in the message."""
        if invalid.any():
            row = rows[int(invalid.reshape(len(rows), -1).any(1).nonzero()[0])]
            raise ValueError(message.replace("{}", example_name(row, self.batch_shape)))


def dataset_of(
    targets: Any,
    context: Any,
    sigma: Any = None,
    nan_policy: str = "raise",
    loss: Loss | None = None,
    batch_ndim: int = 1,
) -> Dataset:
    """Check and convert these arguments of `solve`."""
    if nan_policy not in ("raise", "omit"):
        raise ValueError(f'nan_policy must be "raise" or "omit", not {nan_policy!r}')
    if not (isinstance(batch_ndim, int | np.integer) and batch_ndim >= 1):
        raise ValueError(f"batch_ndim must be a whole number of at least 1, not {batch_ndim!r}")
    observed = masked_values(targets, "targets")
    shape = tuple(observed.values.shape)
    if len(shape) < batch_ndim or 0 in shape:
        axes = "at least one row, one per example" if batch_ndim == 1 else f"{batch_ndim} axes of examples"
        raise ValueError(f"targets must have {axes}, but its shape is {shape}")
    if isinstance(loss, PoissonLoss) and (sigma is not None or observed.values.is_complex()):
        raise ValueError('loss="poisson" takes real counts and no sigma, because the counts tell their own noise')

    batch_shape, context = shape[:batch_ndim], aligned_context(context, targets, batch_ndim)
    is_dict = isinstance(context, Mapping)
    inputs = {}
    for key, given in (context if is_dict else {} if context is None else {"context": context}).items():
        name = f"context[{key!r}]" if is_dict else "context"
        inputs[key] = _with_lengths_of(observed, given, name)
        own = tuple(inputs[key].values.shape)
        if own[:batch_ndim] != batch_shape or 0 in own:
            rows = f"{shape[0]} rows" if batch_ndim == 1 else f"the leading axes {batch_shape}"
            raise ValueError(f"{name} must have {rows}, one per example, but its shape is {own}")
    deviations = None
    if sigma is not None:
        given = _with_lengths_of(observed, aligned(sigma, targets, batch_ndim, "sigma"), "sigma")
        deviations = broadcast_sigma(given, batch_shape, shape[batch_ndim:])
    return Dataset(batch_shape, observed, inputs, deviations, nan_policy == "omit", loss, is_dict)


def _with_lengths_of(observed: MaskedValues, given: Any, name: str) -> MaskedValues:
    """Convert an argument whose rows, if they differ in length, must be as long as the targets'."""
    array = masked_values(given, name)
    for row, (own, wanted) in enumerate(zip(array.lengths or [], observed.lengths or [], strict=False)):
        if own != wanted:
            raise ValueError(f"row {row} of {name} has {own} values, but its target has {wanted}")
    return array


def _per_row(flags: Tensor, values: Tensor) -> Tensor:
    return flags.reshape(-1, *[1] * (values.ndim - 1))


def _forward_filled(values: Tensor, gaps: Tensor) -> Tensor:
    """Fill each missing value with the one before it, or else the first, so that the model stays finite there."""
    axis = min(1, values.ndim - 1)
    places = torch.arange(values.shape[axis], device=values.device).reshape(-1, *[1] * (values.ndim - axis - 1))
    first = (~gaps).byte().argmax(axis, keepdim=True)
    source = torch.where(gaps, first, places).cummax(axis).values
    return values.masked_fill(gaps, 1).gather(axis, source)
