"""Evaluating the model near fitted points, for verdicts and standard errors. No method is involved."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from methods.fitting.bounds import Box
from methods.fitting.data import Data, weighted
from methods.fitting.model import Model
from methods.machinery.meter import to_numpy


class Neighbourhood:
    """Evaluates some examples near their points x, (k, d). In the methods, `rows` counts within these examples.

    Once the model has made `call_limit` calls, results are NaN, and their examples are flagged in `out_of_budget`.
    """

    def __init__(self, model: Model, data: Data, box: Box, x: np.ndarray, call_limit: float) -> None:
        self.model, self.data, self.x, self._call_limit = model, data, x, call_limit
        self.free = np.broadcast_to(box.width > 0, x.shape)
        # Bounds that the method has left do not apply.
        outside = ((x < box.low) | (x > box.high)).any(1, keepdims=True) & self.free
        self.low, self.high = np.where(outside, -np.inf, box.low), np.where(outside, np.inf, box.high)
        self.magnitude = np.broadcast_to(box.magnitude, x.shape)
        # Both scales are |x| within limits. Near zero, the fine one shrinks a thousand times further.
        self.fine_scale = np.minimum(np.maximum(np.abs(x), self.magnitude / 1000), self.high - self.low)
        self.coarse_scale = np.minimum(np.maximum(np.abs(x), self.magnitude), self.high - self.low)
        self.out_of_budget = np.zeros(len(x), dtype=bool)

    @torch.no_grad()
    def outputs(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the weighted and flattened outputs (..., k, m) of points (..., k, d)."""
        points = x.reshape(-1, x.shape[-1])
        outputs = np.full((len(points), self.data.weighted_target[0].numel()), np.nan)
        for chunk, output, _ in self._simulate(points, np.tile(rows, len(points) // len(rows))):
            outputs[chunk] = to_numpy(output).reshape(len(output), -1)
        return outputs.reshape(*x.shape[:-1], -1)

    @torch.no_grad()
    def losses(self, steps: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the losses (k, t) after each of the steps (k, t, d) from x, projected onto the bounds."""
        points = (self.x[rows, None] + np.nan_to_num(steps)).clip(self.low[rows, None], self.high[rows, None])
        losses = np.full(math.prod(steps.shape[:2]), np.nan)
        for chunk, output, data in self._simulate(points.reshape(-1, steps.shape[2]), rows.repeat(steps.shape[1])):
            losses[chunk] = to_numpy(self._loss(output, data))
        return losses.reshape(steps.shape[:2])

    @torch.enable_grad()
    def autograd_gradients(self) -> np.ndarray:
        """Return the gradients of the loss at x. All examples are simulated at once, whatever the call limit."""
        x = torch.tensor(self.x, dtype=self.model.dtype, device=self.data.target.device, requires_grad=True)
        loss = self._loss(weighted(self.model(x, self.data.context), self.data.weight), self.data)
        return to_numpy(torch.autograd.grad(loss.sum(), x)[0])

    def _simulate(self, x: np.ndarray, rows: np.ndarray) -> Iterator[tuple[slice, Tensor, Data]]:
        affordable = int(max(0, min(len(x), self._call_limit - self.model.calls)))
        self.out_of_budget[rows[affordable:]] = True
        points = torch.tensor(x, dtype=self.model.dtype, device=self.data.target.device)
        for first in range(0, affordable, self.model.chunk_size):
            chunk = slice(first, min(first + self.model.chunk_size, affordable))
            data = self.data.rows(rows[chunk])
            yield chunk, weighted(self.model(points[chunk], data.context), data.weight), data

    def _loss(self, output: Tensor, data: Data) -> Tensor:
        if self.model.loss is not None:
            return self.model.loss(output, data.target)
        return (output.double() - data.weighted_target).reshape(len(output), -1).square().sum(1) / 2
