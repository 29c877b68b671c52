"""The neural adjoint method (Ren, Padilla and Malof, 2020): BFGS on a learnt surrogate of the simulator."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from methods.bfgs import BFGS
from methods.machinery.bundling import Example, bundle
from methods.machinery.function_problem import FunctionProblem, parameters_of
from methods.networks.architectures import G2G
from methods.networks.base import NetworkMethod
from methods.networks.features import Features, Standardizer, as_channels, from_channels, grid_of
from methods.networks.layers import recalibrate_batch_norm
from methods.networks.training_data import Share, adam, batches, gradient_step, training_set
from methods.task import Task
from problems.base import Context, Examples, Pairs


class _LossFunction(FunctionProblem):
    """A problem whose function returns the loss itself."""

    def loss(self, output: Tensor, target: Tensor) -> Tensor:
        return output


def boundary_loss(x: Tensor, seen: Tensor, full_width: Tensor, sharpness: float) -> Tensor:
    """Return a soft penalty (n,) for leaving the box of `seen`, in units of its width or else of `full_width`."""
    low, high = seen.aminmax(dim=0)
    excess = torch.maximum(x - high, low - x) / torch.where(high > low, high - low, full_width)
    return functional.softplus(excess, beta=sharpness).sum(1)


class Surrogate:
    """A network from (x, context, hidden) to the output: G2G if that is a grid, else G2S or S2S."""

    def __init__(self, method: "NeuralAdjoint", task: Task, pairs: Pairs) -> None:
        self._mid, self._half = (task.high + task.low) / 2, (task.high - task.low) / 2
        self._target_like = pairs.target[:1]
        self._hidden = list(pairs.hidden.values()) if method.hidden_inputs else []
        known = [self._target_like.new_empty(len(pairs.x), 0), *pairs.context.values(), *self._hidden]
        self._grid = grid_of(pairs.target)
        grid = self._grid or max(map(grid_of, known), key=np.prod)
        self._features = features = Features(known, grid, method.standardize)
        labels = as_channels(pairs.target) if self._grid else pairs.target.reshape(len(pairs.x), -1)
        self._output_scale = Standardizer(labels, method.standardize)
        self.training_data = (*self._inputs(pairs.x, known), self._output_scale(labels).float())

        def make() -> nn.Module:
            if not self._grid:
                return method.to_scalars(features, labels.shape[1], extra_scalars=task.d)
            return G2G(grid, features.channels, features.scalars + task.d, method.levels, method.width, labels.shape[1])

        self.module = method.initialized(make, task)

    def freeze(self) -> None:
        recalibrate_batch_norm(self.module, *self.training_data[:2])
        self.module.requires_grad_(False)

    def __call__(self, x: Tensor, context: list[Tensor]) -> Tensor:
        hidden = [values.new_zeros(len(x), *values.shape[1:]) for values in self._hidden]
        known = [self._target_like.new_empty(len(x), 0), *context, *hidden]
        output = self._output_scale.inverse(self.module(*self._inputs(x, known)))
        return (
            from_channels(output, self._target_like) if self._grid else output.reshape(-1, *self._target_like.shape[1:])
        )

    def _inputs(self, x: Tensor, known: list[Tensor]) -> tuple[Tensor, Tensor]:
        fields, scalars = self._features(known)
        return fields, torch.cat([((x - self._mid) / self._half).float(), scalars], 1)


@dataclass(frozen=True, kw_only=True)
class NeuralAdjoint(NetworkMethod):
    """BFGS on a surrogate of the simulator; the iterate with the lowest true loss is the fit.

    It also has the options of `NetworkMethod` (`refine`, `iterations`, `blocks`, `hidden`, `frequencies`,
    `standardize`, `initialization`).

    Parameters
    ----------
    learning_rate : float, default 0.001
        Adam's learning rate.
    training_examples : int, optional
        The number of pairs. The default is the number of examples to solve.
    training_share : float, default 1
        The largest fraction of a budget that the pairs may take.
    levels, width : int, default 4 and 16
        The number of resolutions of the U-Net, and its number of feature maps.
    hidden_inputs : bool, default True
        Whether the surrogate is also given the pairs' hidden inputs. They are zero when solving.
    sharpness : float, default 64
        The sharpness of the softplus in the boundary loss.
    """

    name = "neural-adjoint"
    gpu_from = 128

    learning_rate: PositiveFloat = 1e-3
    training_examples: PositiveInt | None = None
    training_share: Share = 1.0
    levels: PositiveInt = 4
    width: PositiveInt = 16
    hidden_inputs: bool = True
    sharpness: PositiveFloat = 64.0

    def warm_up(self, task: Task) -> None:
        replace(self, iterations=1)._train(task, training_set(task, 2))

    def solve(self, task: Task) -> Tensor:
        pairs = training_set(task, self.training_examples, self.training_share)
        with task.phase("surrogate"):
            surrogate = self._train(task, pairs)
        with task.phase("solve"):
            paths = self._descend(task, surrogate, pairs)
            affordable = max(1, int(min(task.calls_left / task.n, max(map(len, paths)))))
            paths = [_subsampled(path, affordable) for path in paths]
            for step in range(affordable):
                index = [example for example, path in enumerate(paths) if step < len(path)]
                task.loss(np.array([paths[example][step] for example in index]), index)
        return task.best_x

    def _train(self, task: Task, pairs: Pairs) -> Surrogate:
        surrogate = Surrogate(self, task, pairs)
        optimizer = adam(surrogate.module, self.learning_rate)
        for fields, scalars, labels in batches(task, surrogate.training_data, self.iterations):
            gradient_step(optimizer, functional.mse_loss(surrogate.module(fields, scalars), labels, reduction="sum"))
        surrogate.freeze()
        return surrogate

    def _descend(self, task: Task, surrogate: Surrogate, pairs: Pairs) -> list[list[np.ndarray]]:
        """Return each example's BFGS iterates on the surrogate, beginning with its start."""

        def loss(x: Tensor, rows: Context) -> Tensor:
            index = rows["index"]
            output = surrogate(x, [task.context[name][index] for name in pairs.context])
            penalty = boundary_loss(x, pairs.x, task.high - task.low, self.sharpness)
            return task.output_loss(output, task.target[index]) + penalty

        problem = _LossFunction(loss, parameters_of(task.low, task.high), task.low.dtype)
        rows = Examples({"index": torch.arange(task.n, device=task.low.device)}, task.low.new_zeros(task.n))
        paths: list[list[np.ndarray]] = [[] for _ in range(task.n)]

        def minimize(example: Example) -> np.ndarray:
            path = paths[example.index]
            path.append(example.start)
            return BFGS().minimize(example, torch.float32, lambda x: path.append(x.copy()))

        bundle(Task(problem, rows, start=task.start), minimize)
        return paths


def _subsampled(path: list[np.ndarray], count: int) -> list[np.ndarray]:
    """Return at most `count` evenly spaced iterates, including the last."""
    if len(path) <= count:
        return path
    return [path[round(step)] for step in np.linspace(len(path) - 1, 0, count)[::-1]]
