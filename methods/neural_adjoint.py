"""The neural adjoint method (Ren, Padilla and Malof, 2020): BFGS on a learnt stand-in for the simulator."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from methods.bfgs import BFGS
from methods.machinery.bundling import Example, bundle
from methods.machinery.function_problem import ScoredFunction, parameters_of
from methods.networks.architectures import G2G
from methods.networks.features import Features, Standardizer, as_channels, from_channels, grid_of
from methods.networks.layers import remember
from methods.networks.options import NetworkMethod, adam
from methods.networks.training_data import Share, batches, training_set
from methods.task import Task
from problems.base import Context, Examples, Pairs


def boundary_loss(x: Tensor, seen: Tensor, full_width: Tensor, sharpness: float) -> Tensor:
    """A soft wall (n,) around the training parameters `seen`. If they span nothing, `full_width` serves."""
    low, high = seen.aminmax(dim=0)
    excess = torch.maximum(x - high, low - x) / torch.where(high > low, high - low, full_width)
    return functional.softplus(excess, beta=sharpness).sum(1)


class Surrogate:
    """A network from (x, context, hidden) to the output: G2G if that is a grid, else G2S or S2S."""

    def __init__(self, method: "NeuralAdjoint", task: Task, pairs: Pairs) -> None:
        self._mid, self._half = (task.high + task.low) / 2, (task.high - task.low) / 2
        self._like = pairs.target[:1]
        self._hidden = list(pairs.hidden.values()) if method.hidden_inputs else []
        known = [self._like.new_empty(len(pairs.x), 0), *pairs.context.values(), *self._hidden]
        self._grid = grid_of(pairs.target)
        grid = self._grid or max(map(grid_of, known), key=np.prod)
        self._features = features = Features(known, grid, method.standardize)
        wanted = as_channels(pairs.target) if self._grid else pairs.target.reshape(len(pairs.x), -1)
        self._output_scale = Standardizer(wanted, method.standardize)
        self.training_data = (*self._inputs(pairs.x, known), self._output_scale(wanted).float())

        def make() -> nn.Module:
            if not self._grid:
                return method.to_scalars(features, wanted.shape[1], extra_scalars=task.d)
            return G2G(
                grid,
                features.channels,
                features.scalars + task.d,
                method.levels,
                method.width,
                wanted.shape[1],
            )

        self.module = method.initialized(make, task)

    def freeze(self) -> None:
        remember(self.module, *self.training_data[:2])
        self.module.eval().requires_grad_(False)

    def __call__(self, x: Tensor, context: list[Tensor]) -> Tensor:
        hidden = [values.new_zeros(len(x), *values.shape[1:]) for values in self._hidden]
        known = [self._like.new_empty(len(x), 0), *context, *hidden]
        output = self._output_scale.undo(self.module(*self._inputs(x, known)))
        return from_channels(output, self._like) if self._grid else output.reshape(-1, *self._like.shape[1:])

    def _inputs(self, x: Tensor, known: list[Tensor]) -> tuple[Tensor, Tensor]:
        fields, scalars = self._features(known)
        return fields, torch.cat([((x - self._mid) / self._half).float(), scalars], 1)


@dataclass(frozen=True, kw_only=True)
class NeuralAdjoint(NetworkMethod):
    """BFGS on a surrogate of the simulator; the iterate with the lowest true loss is the fit."""

    name = "neural-adjoint"
    gpu_from = 128

    learning_rate: PositiveFloat = 1e-3
    training_examples: PositiveInt | None = None
    """By default as many as there are examples to solve."""
    training_share: Share = 1.0
    """The most of a budget that the pairs may take."""
    levels: PositiveInt = 4
    """Resolutions of the U-Net."""
    width: PositiveInt = 16
    """Feature maps of the U-Net."""
    hidden_inputs: bool = True
    """Whether the surrogate is also given the pairs' hidden inputs. They are zero when solving."""
    sharpness: PositiveFloat = 64.0
    """Of the boundary loss's softplus."""

    def warm_up(self, task: Task) -> None:
        replace(self, iterations=1)._train(task, training_set(task, 2))

    def solve(self, task: Task) -> Tensor:
        pairs = training_set(task, self.training_examples, self.training_share)
        with task.phase("surrogate"):
            surrogate = self._train(task, pairs)
        with task.phase("solve"):
            paths = self._descend(task, surrogate, pairs)
            affordable = max(1, int(min(task.calls_left / task.n, max(map(len, paths)))))
            paths = [_thinned(path, affordable) for path in paths]
            for step in range(affordable):
                index = [example for example, path in enumerate(paths) if step < len(path)]
                task.loss(np.array([paths[example][step] for example in index]), index)
        return task.best_x

    def _train(self, task: Task, pairs: Pairs) -> Surrogate:
        surrogate = Surrogate(self, task, pairs)
        optimizer = adam(surrogate.module, self.learning_rate)
        for fields, scalars, wanted in batches(task, surrogate.training_data, self.iterations):
            optimizer.zero_grad()
            functional.mse_loss(surrogate.module(fields, scalars), wanted, reduction="sum").backward()
            optimizer.step()
        surrogate.freeze()
        return surrogate

    def _descend(self, task: Task, surrogate: Surrogate, pairs: Pairs) -> list[list[np.ndarray]]:
        """Each example's BFGS iterates on the surrogate, from its start."""

        def loss(x: Tensor, rows: Context) -> Tensor:
            index = rows["index"]
            output = surrogate(x, [task.context[name][index] for name in pairs.context])
            wall = boundary_loss(x, pairs.x, task.high - task.low, self.sharpness)
            return task.output_loss(output, task.target[index]) + wall

        problem = ScoredFunction(loss, parameters_of(task.low, task.high), task.low.dtype)
        rows = Examples({"index": torch.arange(task.n, device=task.low.device)}, task.low.new_zeros(task.n))
        paths: list[list[np.ndarray]] = [[] for _ in range(task.n)]

        def follow(example: Example) -> np.ndarray:
            path = paths[example.index]
            path.append(example.start)
            return BFGS().minimize(example, torch.float32, lambda x: path.append(x.copy()))

        bundle(Task(problem, rows, start=task.start), follow)
        return paths


def _thinned(path: list[np.ndarray], count: int) -> list[np.ndarray]:
    """At most `count` evenly spaced iterates, the last among them."""
    if len(path) <= count:
        return path
    return [path[round(step)] for step in np.linspace(len(path) - 1, 0, count)[::-1]]
