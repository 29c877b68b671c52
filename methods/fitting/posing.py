"""A fit as a Task that any method can solve: finite shared ranges, no weights, and numbers of a moderate size.

    x = knee sinh(origin + extent u),    or x = origin + extent u on an even axis

The method sees u, and outputs that are already weighted. Whatever the examples share stays out of
the context, so that one simulation can serve them all, and an ordinary fit is passed on as it is.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from methods.fitting.data import Data, weighted
from methods.fitting.model import Model
from methods.fitting.windows import Window
from methods.machinery.function_problem import FunctionProblem, parameters_of
from methods.machinery.meter import to_numpy
from methods.machinery.objective import Objective
from methods.task import Task
from problems.base import Context, Examples, Pairs

MODERATE_WIDTHS = (2.0**-10, 2.0**10)
MODERATE_DATA = (2.0**-6, 2.0**12)
"""What lies outside is divided by a power of two, which rounds nothing."""


def unit_of(sizes: np.ndarray, moderate: tuple[float, float] = MODERATE_DATA) -> np.ndarray:
    extreme = (sizes > 0) & np.isfinite(sizes) & ((sizes < moderate[0]) | (sizes > moderate[1]))
    return 2.0 ** np.round(np.log2(np.where(extreme, sizes, 1)))


class Posing:
    def __init__(self, model: Model, data: Data, window: Window, unit: np.ndarray, confined: bool) -> None:
        """`unit` is that of the data, (1,) or (n,)."""
        self.model, self.data, self.unit, self._confined = model, data, unit, confined
        self._shared: Context = {}
        self._own: Context = {}
        self._lay_axes(window)
        if data.weight is not None:
            self._keep("weight", data.weight)
        if model.loss is None and (unit != 1).any():
            factor = data.weighted_target.new_tensor(1 / unit)
            self._keep("factor", factor.reshape(-1, *[1] * (data.weighted_target.ndim - 1)))

    def _keep(self, name: str, values: Tensor) -> None:
        if (values == values[:1]).all():
            self._shared[name] = values[:1]
        else:
            self._own[f"solve: {name}"] = values

    def _part(self, name: str, context: Context) -> Tensor | None:
        return self._shared.get(name, context.get(f"solve: {name}"))

    def _lay_axes(self, window: Window) -> None:
        low, high, knee = np.broadcast_arrays(window.low, window.high, window.knee)
        self._free = np.asarray((low < high).any(0))
        alike = ((low == low[0]) & (high == high[0]) & (knee == knee[0])).all(0)
        # In a unit cube, a method could no longer see that a range spans decades.
        knee = np.where(~alike & np.isinf(knee) & (low > 0) & (high > 100 * low), low, knee)
        knee = np.where(low < high, knee, np.inf)
        first, last = _straightened(low, knee), _straightened(high, knee)
        as_given = alike & self._free
        origin = np.where(as_given, 0, first)
        extent = np.where(as_given, unit_of(last - first, MODERATE_WIDTHS), last - first)
        self._axes = origin, extent, knee
        self._low = np.where(as_given, self._position(low)[0], 0)[self._free]
        self._high = np.where(as_given, self._position(high)[0], 1)[self._free]
        self._start = self._position(window.start)[:, self._free]
        self._plain = bool(as_given.all() and (extent == 1).all() and np.isinf(knee).all())
        if not self._plain:
            parts = {"origin": origin, "extent": extent, "low": low, "high": high}
            if np.isfinite(knee).any():
                parts["knee"] = np.where(np.isfinite(knee), knee, 0)
            for name, values in parts.items():
                self._keep(name, torch.tensor(values, device=self.data.target.device))
            self._placing = torch.tensor(np.eye(len(self._free))[self._free], device=self.data.target.device)

    def _position(self, x: np.ndarray) -> np.ndarray:
        origin, extent, knee = self._axes
        return (_straightened(x, knee) - origin) / np.where(extent > 0, extent, 1)

    @property
    def dimensions(self) -> int:
        return int(self._free.sum())

    @property
    def is_shared(self) -> bool:
        """Whether all examples are posed alike, so that a trained network holds for new ones."""
        return not self._own

    def task(self, seed: int) -> Task:
        ranges = parameters_of(torch.tensor(self._low), torch.tensor(self._high))
        kind = _Posed if self.model.loss is None else _PosedWithLoss
        problem = kind(self._output, ranges, self.model.dtype, self)
        return Task(problem, self.examples(self.data), seed=seed, start=torch.tensor(self._start))

    def examples(self, data: Data) -> Examples:
        """As the method sees them."""
        given = Examples(data.context, data.target).to(self.data.target.device)
        return Examples(given.context | self._own, self._seen(given.target, self._own))

    def physical(self, u: Tensor, context: Context | None = None) -> Tensor:
        """x for the rows of this context, or else for all examples."""
        if self._plain:
            return u
        names = ("origin", "extent", "low", "high", "knee")
        origin, extent, low, high, knee = (
            self._part(name, self._own if context is None else context) for name in names
        )
        assert origin is not None and extent is not None
        x = origin + extent * (u.double() @ self._placing)
        if knee is not None:
            x = torch.where(knee > 0, knee * torch.where(knee > 0, x, 0).sinh(), x)
        if self._confined:  # against rounding alone, so the slope stays
            x = x.detach().clamp(low, high) + (x - x.detach())
        return x.to(u.dtype)

    def _seen(self, values: Tensor, context: Context) -> Tensor:
        values, factor = weighted(values, self._part("weight", context)), self._part("factor", context)
        return values if factor is None else values * factor

    def _simulate(self, x: Tensor, context: Context) -> Tensor:
        return self._seen(self.model(x, {key: context[key] for key in self.data.context}), context)

    def _output(self, u: Tensor, context: Context) -> Tensor:
        x = self.physical(u, context)
        if self.model.differentiable or not x.requires_grad:
            return self._simulate(x, context)
        with torch.no_grad():
            output, here = self._simulate(x.detach(), context), x.detach()
            low, high = u.new_tensor(self._low), u.new_tensor(self._high)
            size = u.abs().maximum((high - low) / 10)
            steps = (self.model.eps * size * size.minimum(high - low)).sqrt()
            steps = torch.where(u > (low + high) / 2, -steps, steps)
            ahead = self.physical(u + steps, context)
        # Adds zero, with the slopes of finite differences that point into the ranges.
        joined = output
        for column in np.flatnonzero(self._free).tolist():
            moved = here.clone()
            moved[:, column] = ahead[:, column]
            shape = (-1, *[1] * (output.ndim - 1))
            with torch.no_grad():
                slope = (self._simulate(moved, context) - output) / (moved - here)[:, column].reshape(shape)
            joined = joined + slope.nan_to_num(0, 0, 0) * (x - here)[:, column].reshape(shape)
        return joined

    def training_pairs(self, problem: FunctionProblem, n: int, seed: int) -> Pairs:
        """From the model's prior, or else uniform within the ranges, each with the context of a random example."""
        if self.model.prior is not None and self.is_shared:
            pairs = self.model.prior(n, seed).to(self.data.target.device)
            self.model.calls += n
            u = pairs.x.new_tensor(self._position(to_numpy(pairs.x))[:, self._free])
            return Pairs(u, pairs.context, pairs.hidden, self._seen(pairs.target, {}))
        rng, examples = np.random.default_rng(seed), self.examples(self.data)
        u = torch.tensor(rng.uniform(self._low, self._high, (n, self.dimensions)), dtype=self.model.dtype)
        rows = torch.tensor(rng.integers(len(examples), size=n), device=examples.target.device)
        u = u.to(rows.device)
        outputs = Objective(problem, examples.context, examples.target).evaluate(u, rows, "output").extra
        return Pairs(u, {key: value[rows] for key, value in examples.context.items()}, {}, outputs.to(u.dtype))


def _straightened(x: np.ndarray, knee: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(knee), x, np.arcsinh(x / knee))


@dataclass(frozen=True)
class _Posed(FunctionProblem):
    posing: Posing

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.posing.model.name

    @property
    def chunk_size(self) -> int:  # type: ignore[override]
        return self.posing.model.chunk_size

    def training_pairs(self, n: int, seed: int) -> Pairs:
        return self.posing.training_pairs(self, n, seed)


class _PosedWithLoss(_Posed):
    def loss(self, output: Tensor, target: Tensor) -> Tensor:
        assert self.posing.model.loss is not None
        return self.posing.model.loss(output, target) / float(self.posing.unit[0]) ** 2
