"""A mixture density network (Bishop, 1994), which maps an observation to a distribution over the parameters."""

from collections.abc import Iterator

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
MIN_DEVIATION = 0.15
"""No Gaussian is narrower than this fraction of the prior's deviation, or training would favour the easy parameters."""
DEFAULT_MEANS = 240
"""This is the default number of Gaussians times d. With small d, distinct solutions are far apart and need one each."""

Gaussians = tuple[Tensor, Tensor, Tensor]
"""A mixture of c components is its log weights (k, c), and its means and standard deviations (k, c, d)."""


def flattened(context: Context, target: Tensor) -> Tensor:
    return torch.cat([part.reshape(len(target), -1) for part in (*context.values(), target)], 1)


def most_pairs(observed: Tensor) -> int:
    """Return the number of pairs whose observations take 256 MB, but no more than the training can use."""
    return min(2**18, 2**25 // observed.shape[1] + 1)


class _GatedBlock(nn.Module):
    """A residual block with a gated linear unit (Shazeer, 2020), which learns products sooner than a plain layer."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm, self.inner, self.outer = nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.Linear(width, width)

    def forward(self, values: Tensor) -> Tensor:
        gate, passed = self.inner(self.norm(values)).chunk(2, 1)
        return values + self.outer(functional.silu(gate) * passed)


class Mixture:
    """A mixture of Gaussians with diagonal covariances, to be trained on `observed` (k, m) and `x` (k, d)."""

    def __init__(
        self, task: Task, observed: Tensor, x: Tensor, width: int = 128, components: int | None = None
    ) -> None:
        self._task, self._components = task, components or min(24, max(2, DEFAULT_MEANS // task.d))
        self._input, self._output = (Standardizer(each[:PREDICTION_BATCH].double(), True) for each in (observed, x))
        self._inputs = torch.cat([self._scaled(part) for part in observed.split(PREDICTION_BATCH)])
        self._labels, outputs = self._output(x).float(), self._components * (1 + 2 * task.d)
        with seeded(task):
            first, blocks = nn.Linear(observed.shape[1], width), [_GatedBlock(width) for _ in range(3)]
            self.module = nn.Sequential(first, *blocks, nn.LayerNorm(width), nn.Linear(width, outputs))
        self.module.float().to(x.device)
        self._initial = {
            layer: layer.weight.detach().clone() for layer in self.module.modules() if isinstance(layer, nn.Linear)
        }

    def train(self, steps: int, learning_rate: float = 4e-3) -> Iterator[None]:
        """Maximise the likelihood, with a short warm-up and a linear decay of the rate. Yield before each step."""
        optimizer, size = adam(self.module, learning_rate), len(self._labels)
        for step in range(steps):
            yield
            optimizer.param_groups[0]["lr"] = learning_rate * min((step + 1) / 50, 1, 2 * (1 - step / steps))
            if step % STEPS_PER_UPLOAD == 0:
                drawn = torch.randint(size, (STEPS_PER_UPLOAD, min(BATCH_SIZE, size)), generator=self._task.rng)
                drawn = drawn.to(self._labels.device)
            rows = drawn[step % STEPS_PER_UPLOAD]
            gradient_step(optimizer, -_log_density(self._gaussians(self._inputs[rows]), self._labels[rows]).mean())

    @torch.no_grad()
    def samples(self, observed: Tensor, count: int, spread: float = 1.0) -> Tensor:
        """Draw points (count, k, d), with each Gaussian's deviations multiplied by `spread`."""
        log_weight, mean, deviation = self._gaussians(self._scaled(observed))
        uniform = torch.rand(len(mean), count, generator=self._task.rng).to(mean)
        chosen = torch.searchsorted(log_weight.exp().cumsum(1), uniform).clamp(max=self._components - 1).T
        rows = torch.arange(len(mean), device=mean.device)
        noise = torch.randn(count, *mean[:, 0].shape, generator=self._task.rng).to(mean)
        return self._physical(mean[rows, chosen] + spread * deviation[rows, chosen] * noise)

    @torch.no_grad()
    def log_density(self, observed: Tensor, x: Tensor) -> Tensor:
        """Return the log density (count, k) of points (count, k, d), up to a constant."""
        gaussians = self._gaussians(self._scaled(observed))
        return torch.stack([_log_density(gaussians, self._output(points).float()) for points in x])

    @torch.no_grad()
    def predict(self, context: Context, target: Tensor) -> Tensor:
        """Return the mean (k, d) of each example's component with the largest weight."""
        log_weight, mean, _ = self._gaussians(self._scaled(flattened(context, target)))
        return self._physical(mean[torch.arange(len(mean), device=mean.device), log_weight.argmax(1)])

    def weight_change(self) -> dict[str, float]:
        changes = ((layer.weight.detach() - before).abs().mean() for layer, before in self._initial.items())
        return {f"dense.{number}.weight": float(change) for number, change in enumerate(changes)}

    def _scaled(self, observed: Tensor) -> Tensor:
        return self._input(observed).float().nan_to_num(0).clamp(-INPUT_CLIP, INPUT_CLIP)

    def _gaussians(self, inputs: Tensor) -> Gaussians:
        logit, rest = self.module(inputs).tensor_split([self._components], 1)
        mean, raw = rest.reshape(len(inputs), 2, self._components, -1).unbind(1)
        return logit.log_softmax(1), mean, MIN_DEVIATION + functional.softplus(raw)

    def _physical(self, scaled: Tensor) -> Tensor:
        return self._output.inverse(scaled).to(self._task.low).nan_to_num(0).clamp(self._task.low, self._task.high)


def _log_density(gaussians: Gaussians, x: Tensor) -> Tensor:
    log_weight, mean, deviation = gaussians
    terms = log_weight - (0.5 * ((x[:, None] - mean) / deviation).square() + deviation.log()).sum(2)
    # Gaussians that are far off would pass back subnormal gradients, which are slow and change nothing.
    return terms.clamp(min=terms.detach().amax(1, keepdim=True) - 25).logsumexp(1)
