"""Simulations about a fit's result, outside any method, and the Jacobian that they give.

Its slopes are finite differences even where the model has a gradient, because a wrong gradient is
one of the faults to be found. Each step adapts until rounding and curvature are both small.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np
import torch
from torch import Tensor

from methods.fitting.bounds import Box, rounded
from methods.fitting.data import Data, lengths_of, weighted
from methods.fitting.model import Model
from methods.machinery.meter import to_numpy

BLOCK_ENTRIES = 2**19
"""About the most entries of Jacobians that are held at once."""
ADAPTATIONS = 7
WORST_SLOPE = 0.05
"""A slope with a larger relative error than this is no slope."""
CLEARANCE = 4.0
"""A combination of parameters is determined if its effect is this many times the error of the slopes."""


class Probe:
    """Some examples about their points x. Those that the calls do not reach get NaN, and are marked `unpaid`."""

    def __init__(self, model: Model, data: Data, box: Box, x: np.ndarray, last_call: float) -> None:
        self.model, self.data, self.x, self._last_call = model, data, x, last_call
        self.target = to_numpy(data.weighted_target).reshape(len(x), -1)
        self.free = np.broadcast_to(box.width > 0, x.shape)
        outside = ((x < box.low) | (x > box.high)).any(1, keepdims=True) & self.free
        self.low, self.high = np.where(outside, -np.inf, box.low), np.where(outside, np.inf, box.high)
        self.size = np.broadcast_to(box.size, x.shape)
        self.scale = np.minimum(np.maximum(np.abs(x), self.size / 1000), self.high - self.low)
        self.span = np.minimum(np.maximum(np.abs(x), self.size), self.high - self.low)
        """A long step for each parameter. `scale` is its magnitude, and follows it far towards zero."""
        self.unpaid = np.zeros(len(x), dtype=bool)

    def _simulations(self, x: np.ndarray, rows: np.ndarray) -> Iterator[tuple[slice, Tensor, Data]]:
        affordable = int(max(0, min(len(x), self._last_call - self.model.calls)))
        self.unpaid[rows[affordable:]] = True
        points = torch.tensor(x, dtype=self.model.dtype, device=self.data.target.device)
        for first in range(0, affordable, self.model.chunk_size):
            part = slice(first, min(first + self.model.chunk_size, affordable))
            data = self.data.rows(rows[part])
            yield part, weighted(self.model(points[part], data.context), data.weight), data

    @torch.no_grad()
    def outputs(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Weighted and flat."""
        outputs = np.full((len(x), self.target.shape[1]), np.nan)
        for part, output, _ in self._simulations(x, rows):
            outputs[part] = to_numpy(output).reshape(len(output), -1)
        return outputs

    def _loss(self, output: Tensor, data: Data) -> Tensor:
        if self.model.loss is not None:
            return self.model.loss(output, data.target)
        return (output.double() - data.weighted_target).reshape(len(output), -1).square().sum(1) / 2

    @torch.no_grad()
    def losses(self, steps: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(k, t), after each of the steps (k, t, d) from x, which end at the bounds."""
        points = (self.x[rows, None] + np.nan_to_num(steps)).clip(self.low[rows, None], self.high[rows, None])
        losses = np.full(math.prod(steps.shape[:2]), np.nan)
        for part, output, data in self._simulations(points.reshape(-1, steps.shape[2]), rows.repeat(steps.shape[1])):
            losses[part] = to_numpy(self._loss(output, data))
        return losses.reshape(steps.shape[:2])

    def gradients(self, rows: np.ndarray) -> np.ndarray:
        """What the model itself says of the loss at x, for at most a chunk of rows."""
        x = torch.tensor(self.x[rows], dtype=self.model.dtype, device=self.data.target.device, requires_grad=True)
        data = self.data.rows(rows)
        with torch.enable_grad():
            loss = self._loss(weighted(self.model(x, data.context), data.weight), data)
            return to_numpy(torch.autograd.grad(loss.sum(), x)[0])


def probes(
    model: Model, data: Data, box: Box, x: np.ndarray, rows: np.ndarray, last_call: float
) -> Iterator[tuple[np.ndarray, Probe]]:
    """These rows, in blocks of a bounded size."""
    size = max(1, BLOCK_ENTRIES // (x.shape[1] * data.target[0].numel()))
    for first in range(0, len(rows), size):
        block = rows[first : first + size]
        yield block, Probe(model, data.rows(block), box.rows(block), x[block], last_call)


@dataclass(frozen=True)
class Linearization:
    """After a step s, the residuals are about Q (projection + factor (lengths s)), plus what no step reaches."""

    factor: np.ndarray
    """(k, d, d), with columns of length 1, or 0 for a parameter that has no slope."""
    projection: np.ndarray
    lengths: np.ndarray
    """(k, d), of the Jacobian's columns."""
    errors: np.ndarray
    """(k, d), of those columns, relative to their lengths."""
    loss: np.ndarray
    """(k,), and NaN for an example that has not been linearized."""

    @classmethod
    def blank(cls, k: int, d: int) -> "Linearization":
        return cls(np.zeros((k, d, d)), np.zeros((k, d)), np.zeros((k, d)), np.ones((k, d)), np.full(k, np.nan))

    def put(self, rows: np.ndarray, other: "Linearization") -> None:
        for part in fields(self):
            getattr(self, part.name)[rows] = getattr(other, part.name)

    def directions(self, moving: np.ndarray | bool = True) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The singular value decomposition, with each column in units of its error."""
        return np.linalg.svd(self.factor * (moving / self.errors)[:, None, :])

    def covariance(self) -> np.ndarray:
        """(J^T J)^-1, and infinite in the row and column of a parameter that is not determined."""
        _, strengths, axes = self.directions()
        weak = strengths < CLEARANCE
        spread = axes / np.maximum(strengths, CLEARANCE)[:, :, None]
        open_part, firm = spread * weak[:, :, None], spread * ~weak[:, :, None]
        undetermined = (open_part**2).sum(1) > np.minimum((firm**2).sum(1), 1 / (2 * CLEARANCE) ** 2)
        firm /= np.where(self.lengths > 0, self.lengths * self.errors, 1)[:, None, :]
        return np.where(undetermined[:, :, None] | undetermined[:, None, :], np.inf, firm.swapaxes(1, 2) @ firm)


def linearize(probe: Probe) -> Linearization:
    (k, d), eps = probe.x.shape, probe.model.eps
    base = probe.outputs(probe.x, np.arange(k))
    finite = np.isfinite(base).all(1)
    columns = np.zeros((k, d + 1, max(base.shape[1], d)))
    slopes = columns[:, :d, : base.shape[1]]
    errors = _measure_slopes(probe, base, finite, slopes)
    lengths = np.where(errors < WORST_SLOPE, lengths_of(slopes), 0)
    slopes /= np.where(lengths > 0, lengths, np.inf)[:, :, None]
    columns[finite, d, : base.shape[1]] = (base - probe.target)[finite]
    loss = np.where(probe.unpaid, np.nan, np.where(finite, lengths_of(columns[:, d]) ** 2 / 2, np.inf))
    triangle = np.asarray(np.linalg.qr(columns.swapaxes(1, 2), mode="r"))[:, :d]
    errors = np.where(lengths > 0, np.maximum(errors, eps**0.5 / CLEARANCE), 1)
    return Linearization(triangle[:, :, :d], triangle[:, :, d], lengths, errors, loss)


def _measure_slopes(probe: Probe, base: np.ndarray, finite: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Fills `slopes` (k, d, m) from parabolas through three points within the bounds. Gives their errors (k, d)."""
    x, eps = probe.x, probe.model.eps
    noise = eps * lengths_of(base)
    errors, silent = np.full(x.shape, np.inf), np.zeros(x.shape)
    rows, columns = np.nonzero(probe.free & finite[:, None])
    step = np.maximum(eps ** (1 / 3) * probe.scale, 8 * eps * np.abs(x))[rows, columns]
    for _ in range(ADAPTATIONS):
        if not len(rows):
            break
        at = rows, columns
        here, low, high = x[at], probe.low[at], probe.high[at]
        room = np.maximum(high - here, here - low) / 2
        step = np.minimum(step, room)
        inward = np.where(high - here >= here - low, step, -step)
        central = np.minimum(high - here, here - low) >= step
        ends = rounded(
            (here + inward * [np.ones(len(rows)), np.where(central, -1, 2)]).clip(low, high), probe.model.dtype
        )
        points = np.stack([x[rows]] * 2)
        points[:, np.arange(len(rows)), columns] = ends
        outputs = probe.outputs(points.reshape(-1, x.shape[1]), np.tile(rows, 2)).reshape(2, len(rows), -1)
        offsets = (ends - here)[:, :, None]
        near, far = offsets
        outputs -= base[rows]
        outputs /= offsets
        bend = (outputs[1] - outputs[0]) / (far - near)
        slope = outputs[0] - bend * near

        length, curving = lengths_of(slope), 2 * step * lengths_of(bend)
        rounding = (noise[rows] / length + eps * np.abs(here)) / step
        truncation = (curving / length) ** 2
        # A slope that a shorter step should have shown is the edge of a stair.
        error = np.where(length * silent[at] > 100 * noise[rows], np.inf, rounding + truncation)
        better = error < errors[at]
        errors[rows[better], columns[better]], slopes[rows[better], columns[better]] = error[better], slope[better]

        unmoved = (length + curving) * step <= 2 * noise[rows]
        silent[rows[unmoved], columns[unmoved]] = step[unmoved]
        factor = np.minimum(np.cbrt(rounding / (2 * truncation)), 10 * rounding / eps**0.5)
        factor = np.where(unmoved, 1e3, np.nan_to_num(factor, nan=0).clip(1e-3, 1e3))
        going = (errors[at] > eps**0.5) & ((factor < 0.5) | ((factor > 2) & (step < room))) & ~probe.unpaid[rows]
        rows, columns, step = rows[going], columns[going], (step * factor)[going]
    return errors
