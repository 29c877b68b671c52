"""What the networks share that map an observation to a distribution over the parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn
from torch.nn import functional

from methods.networks.features import Standardizer
from methods.networks.layers import PREDICTION_BATCH
from methods.networks.training_data import BATCH_SIZE, STEPS_PER_UPLOAD, adam, gradient_step, seeded
from methods.task import Task
from problems.base import Context

INPUT_CLIP = 10.0
"""Standardised inputs are clipped to this magnitude."""


def flattened(context: Context, target: Tensor) -> Tensor:
    return torch.cat([part.reshape(len(target), -1) for part in (*context.values(), target)], 1)


def most_pairs(observed: Tensor) -> int:
    """Return the number of pairs whose observations take 256 MB, but no more than the training can use."""
    return min(2**18, 2**25 // observed.shape[1] + 1)


def log_sum_exp(terms: Tensor) -> Tensor:
    """Sum over axis 1. Terms far below the largest are raised, since their subnormal gradients would be slow."""
    return terms.clamp(min=terms.detach().amax(1, keepdim=True) - 25).logsumexp(1)


class GatedBlock(nn.Module):
    """A residual block with a gated linear unit (Shazeer, 2020), which learns products sooner than a plain layer."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm, self.inner, self.outer = nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.Linear(width, width)

    def forward(self, values: Tensor) -> Tensor:
        gate, passed = self.inner(self.norm(values)).chunk(2, 1)
        return values + self.outer(functional.silu(gate) * passed)


def encoder(inputs: int, width: int, outputs: int) -> nn.Sequential:
    """Build a network of three gated residual blocks."""
    first, blocks = nn.Linear(inputs, width), [GatedBlock(width) for _ in range(3)]
    return nn.Sequential(first, *blocks, nn.LayerNorm(width), nn.Linear(width, outputs))


class PosteriorNetwork(ABC):
    """A conditional density, to be trained on `observed` (k, m) and `x` (k, d). It standardises both."""

    batch_size, warm_up_steps = BATCH_SIZE, 50

    def __init__(self, task: Task, observed: Tensor, x: Tensor) -> None:
        self._task = task
        self._input, self._output = (Standardizer(each[:PREDICTION_BATCH].double(), True) for each in (observed, x))
        self._inputs, self._labels = self._standardised(observed, x)
        with seeded(task):
            self.module = self._build(observed.shape[1])
        self.module.float().to(x.device)
        self._initial = {
            layer: layer.weight.detach().clone() for layer in self.module.modules() if isinstance(layer, nn.Linear)
        }

    @abstractmethod
    def _build(self, inputs: int) -> nn.Module: ...

    @abstractmethod
    def _log_likelihood(self, inputs: Tensor, labels: Tensor) -> Tensor:
        """Return the log density (k,) of standardised points, up to a constant."""

    @abstractmethod
    def samples(self, observed: Tensor, count: int, spread: float = 1.0) -> Tensor:
        """Draw points (count, k, d) within the ranges. A `spread` below 1 concentrates them near the modes."""

    @abstractmethod
    def predict(self, context: Context, target: Tensor) -> Tensor:
        """Return one likely point for each example, (k, d)."""

    def train(self, steps: int, learning_rate: float = 4e-3) -> Iterator[None]:
        """Maximise the likelihood, with a short warm-up and a linear decay of the rate. Yield before each step."""
        take_step, size = self._optimizer(learning_rate), len(self._labels)
        for step in range(steps):
            yield
            if step % STEPS_PER_UPLOAD == 0:
                drawn = torch.randint(size, (STEPS_PER_UPLOAD, min(self.batch_size, size)), generator=self._task.rng)
                drawn = drawn.to(self._labels.device)
            rows = drawn[step % STEPS_PER_UPLOAD]
            rate = learning_rate * min((step + 1) / self.warm_up_steps, 1, 2 * (1 - step / steps))
            take_step(-self._log_likelihood(self._inputs[rows], self._labels[rows]).mean(), rate)

    def _optimizer(self, peak_rate: float) -> Callable[[Tensor, float], None]:
        """Return the function that takes one step, given the loss and the learning rate."""
        optimizer = adam(self.module, peak_rate)

        def take_step(loss: Tensor, rate: float) -> None:
            optimizer.param_groups[0]["lr"] = rate
            gradient_step(optimizer, loss)

        return take_step

    def weight_change(self) -> dict[str, float]:
        changes = ((layer.weight.detach() - before).abs().mean() for layer, before in self._initial.items())
        return {f"dense.{number}.weight": float(change) for number, change in enumerate(changes)}

    def _standardised(self, observed: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return torch.cat([self._scaled(part) for part in observed.split(PREDICTION_BATCH)]), self._output(x).float()

    def _scaled(self, observed: Tensor) -> Tensor:
        return self._input(observed).float().nan_to_num(0).clamp(-INPUT_CLIP, INPUT_CLIP)

    def _physical(self, scaled: Tensor) -> Tensor:
        return self._output.inverse(scaled).to(self._task.low).nan_to_num(0).clamp(self._task.low, self._task.high)
