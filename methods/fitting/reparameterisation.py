"""A fit as a Task that any method can solve: with finite ranges common to all examples, and numbers of moderate size.

The method sees the scaled parameters u of a `Transform`, without the fixed ones, and outputs that are already weighted.
Bounds and weights enter the task's context only if they differ between examples, because a common context lets one
simulation serve all examples. For a loss other than least squares, the output is the target plus the transformed
residual. A fit that needs none of this is passed on unchanged.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from methods.descent.differences import difference_quotients
from methods.descent.transform import Transform, spans_decades
from methods.fitting.data import Data, weighted
from methods.fitting.model import Model
from methods.fitting.search_ranges import SearchRanges
from methods.machinery.function_problem import FunctionProblem, parameters_of
from methods.machinery.meter import Meter, to_numpy
from methods.task import Task, meter_of
from problems.base import Context, Examples, Pairs

MODERATE_WIDTHS, MODERATE_DATA = (2.0**-10, 2.0**10), (2.0**-6, 2.0**12)
"""Ranges and data are rescaled only if their size lies outside these intervals."""
_OBSERVED = "solve: observed"
"""This entry of the task's context holds the weighted targets, if the loss is not least squares."""


def scale_for(sizes: np.ndarray, moderate: tuple[float, float] = MODERATE_DATA) -> np.ndarray:
    """Return 1 for a moderate size, and otherwise the nearest power of two, by which division is exact."""
    extreme = (sizes > 0) & np.isfinite(sizes) & ((sizes < moderate[0]) | (sizes > moderate[1]))
    return 2.0 ** np.round(np.log2(np.where(extreme, sizes, 1)))


class Reparameterisation:
    """Builds the task, and maps its points back. The task's data are divided by `data_scale`, which is (1,) or (n,)."""

    def __init__(self, model: Model, data: Data, ranges: SearchRanges, data_scale: np.ndarray, confined: bool) -> None:
        self.model, self.data, self.data_scale, self._confined = model, data, data_scale, confined
        self._call_limit = math.inf
        self._meter: Meter | None = None
        self._common: Context = {}
        self.per_example: Context = {}
        self._choose_transform(ranges)
        if data.weight is not None:
            self._store("weight", data.weight)
        if model.loss is None and (data_scale != 1).any():
            factor = data.weighted_target.new_tensor(1 / data_scale)
            self._store("factor", factor.reshape(-1, *[1] * (data.weighted_target.ndim - 1)))

    def _store(self, name: str, values: Tensor) -> None:
        if (values == values[:1]).all():
            self._common[name] = values[:1]
        else:
            self.per_example[f"solve: {name}"] = values

    def _stored(self, name: str, context: Context) -> Tensor | None:
        return self._common.get(name, context.get(f"solve: {name}"))

    def _choose_transform(self, ranges: SearchRanges) -> None:
        """A range that all examples share is at most rescaled. Ranges that differ are each mapped to [0, 1]."""
        low, high, threshold = np.broadcast_arrays(ranges.low, ranges.high, ranges.threshold)
        self._free = np.asarray((low < high).any(0))
        self.dimensions = int(self._free.sum())
        common = ((low == low[0]) & (high == high[0]) & (threshold == threshold[0])).all(0) & self._free
        # After the mapping to [0, 1], a method could no longer see that a range spans decades.
        threshold = np.where(~common & np.isinf(threshold) & spans_decades(low, high), low, threshold)
        # `SearchRanges` marks a linear axis with an infinite threshold, and `Transform` with zero.
        threshold = np.where((low < high) & np.isfinite(threshold), threshold, 0)
        unit = Transform(threshold=threshold).normalised(low, high)
        origin = np.where(common, 0, unit.origin)
        extent = np.where(common, scale_for(unit.extent, MODERATE_WIDTHS), unit.extent)
        # A fixed parameter has the extent 0. Only the inverse map, which divides by it, uses 1.
        self._to_scaled = replace(unit, origin=origin, extent=np.where(extent > 0, extent, 1)).to_scaled
        self._low = np.where(common, self._to_scaled(low)[0], 0)[self._free]
        self._high = np.where(common, self._to_scaled(high)[0], 1)[self._free]
        self._start = self.to_scaled(ranges.start)
        self._is_identity = bool(common.all() and (extent == 1).all() and not threshold.any())
        if not self._is_identity:
            parts = {"origin": origin, "extent": extent, "low": low, "high": high}
            if threshold.any():
                parts["threshold"] = threshold
            for name, values in parts.items():
                self._store(name, torch.tensor(values, device=self.data.target.device))
            # Multiplying u by this puts zeros in the places of the fixed parameters.
            self._embedding = torch.tensor(np.eye(len(self._free))[self._free], device=self.data.target.device)

    def task(self, seed: int) -> Task:
        ranges = parameters_of(torch.tensor(self._low), torch.tensor(self._high))
        kind = _ScaledProblem if self.model.loss is None else _ScaledProblemWithLoss
        problem = kind(self._forward, ranges, self.model.dtype, self)
        task = Task(problem, self.examples(self.data), seed=seed, start=torch.tensor(self._start))
        self._meter = meter_of(task)
        return task

    def limit(self, simulations: float, calls_per_gradient: int) -> None:
        """Set the cost of a gradient on the task, and make its outputs NaN after this many more simulations."""
        assert self._meter is not None
        self._call_limit, self._meter.calls_per_gradient = self.model.calls + simulations, calls_per_gradient

    def examples(self, data: Data) -> Examples:
        """Return the data as the method sees them."""
        given = Examples(data.context, data.target).to(self.data.target.device)
        return Examples(*self._scaled_examples(given.context | self.per_example, given.target))

    def to_scaled(self, x: np.ndarray) -> np.ndarray:
        """Return u for points x of shape (..., n, d)."""
        return self._to_scaled(x)[..., self._free]

    def to_physical(self, u: Tensor, context: Context | None = None) -> Tensor:
        """Return x for the examples of this context, or else for all examples."""
        if self._is_identity:
            return u
        stored = partial(self._stored, context=self.per_example if context is None else context)
        transform = Transform(stored("origin"), stored("extent"), threshold=stored("threshold"))
        x = transform.to_physical(u.double() @ self._embedding)
        if self._confined:  # only rounding can cross a bound, so the gradient is passed straight through
            x = x.detach().clamp(stored("low"), stored("high")) + (x - x.detach())
        return x.to(u.dtype)

    def _scaled(self, values: Tensor, context: Context) -> Tensor:
        factor = self._stored("factor", context)
        return values if factor is None else values * factor

    def _scaled_examples(self, context: Context, target: Tensor) -> tuple[Context, Tensor]:
        target = weighted(target, self._stored("weight", context))
        if self.data.loss is not None:
            context, target = context | {_OBSERVED: target}, self.data.loss.transformed_target(target)
        return context, self._scaled(target, context)

    def _model_outputs(self, x: Tensor, context: Context) -> Tensor:
        calls = self.model.calls + len(x)
        outputs = self.model(x, {key: context[key] for key in self.data.context}, self._call_limit)
        if self._meter and self.model.calls > calls:  # rows were repeated to find those that raise an error
            self._meter.charge(int(min(self.model.calls - calls, self._meter.calls_left)))
        return outputs

    def _simulate(self, x: Tensor, context: Context) -> Tensor:
        values, loss = weighted(self._model_outputs(x, context), self._stored("weight", context)), self.data.loss
        if loss is not None:
            values = loss.transformed_target(context[_OBSERVED]) + loss.residuals(values, context[_OBSERVED])
        return self._scaled(values, context)

    def _forward(self, u: Tensor, context: Context) -> Tensor:
        """Simulate. A model without a gradient gets one from forward differences that point into the ranges."""
        x, simulate = self.to_physical(u, context), partial(self._simulate, context=context)
        if self.model.differentiable or not x.requires_grad:
            return simulate(x)
        with torch.no_grad():
            point, output = x.detach(), simulate(x.detach())
            low, high = u.new_tensor(self._low), u.new_tensor(self._high)
            magnitude = u.abs().maximum((high - low) / 10)
            # This is the usual sqrt(eps) |u|, reduced where the range is much narrower than |u|.
            steps = (self.model.eps * magnitude * magnitude.minimum(high - low)).sqrt()
            moved = self.to_physical(u + torch.where(u > (low + high) / 2, -steps, steps), context)
            axes, shape = torch.eye(x.shape[1], dtype=torch.bool, device=x.device), (-1, *[1] * (output.ndim - 1))
        # The first-order terms are zero, since x equals `point`, but they give autograd the Jacobian.
        expansion = output
        for axis in np.flatnonzero(self._free).tolist():
            with torch.no_grad():
                step = (moved - point)[:, axis].reshape(shape)
                column = difference_quotients(simulate, point, axes[axis], moved, step, output)
            expansion = expansion + column.nan_to_num(0, 0, 0) * (x - point)[:, axis].reshape(shape)
        return expansion

    def training_pairs(self, n: int, seed: int) -> Pairs:
        """Draw from the model's prior, or else uniformly from the ranges with the contexts of random examples."""
        dtype, device = self.model.dtype, self.data.target.device
        if self.model.prior is not None and not self.per_example:
            pairs = self.model.prior(n, seed).to(device)
            self.model.calls += n
            context, target = self._scaled_examples(pairs.context, pairs.target)
            return Pairs(pairs.x.new_tensor(self.to_scaled(to_numpy(pairs.x))), context, pairs.hidden, target)
        rng = np.random.default_rng(seed)
        u = torch.tensor(rng.uniform(self._low, self._high, (n, self.dimensions)), dtype=dtype).to(device)
        rows = torch.tensor(rng.integers(len(self.data), size=n), device=device)
        context = {key: value[rows] for key, value in (self.data.context | self.per_example).items()}
        outputs = []
        for first in range(0, n, self.model.chunk_size):
            chunk = slice(first, first + self.model.chunk_size)
            own = {key: value[chunk] for key, value in context.items()}
            with torch.no_grad():
                outputs.append(self._model_outputs(self.to_physical(u[chunk], own), own))
        context, target = self._scaled_examples(context, torch.cat(outputs))
        return Pairs(u, context, {}, target.to(dtype))


@dataclass(frozen=True)
class _ScaledProblem(FunctionProblem):
    source: Reparameterisation

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.source.model.name

    @property
    def chunk_size(self) -> int:  # type: ignore[override]
        return self.source.model.chunk_size

    def training_pairs(self, n: int, seed: int) -> Pairs:
        return self.source.training_pairs(n, seed)


class _ScaledProblemWithLoss(_ScaledProblem):
    def loss(self, output: Tensor, target: Tensor) -> Tensor:
        assert self.source.model.loss is not None
        return self.source.model.loss(output, target) / float(self.source.data_scale[0]) ** 2
