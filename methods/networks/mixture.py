"""A mixture density network (Bishop, 1994), which maps an observation to a distribution over the parameters."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from methods.networks.posterior import PosteriorNetwork, encoder, flattened, log_sum_exp
from methods.task import Task
from problems.base import Context

MIN_DEVIATION = 0.15
"""No Gaussian is narrower than this fraction of the prior's deviation, or training would favour the easy parameters."""
DEFAULT_MEANS = 240
"""This is the default number of Gaussians times d. With small d, distinct solutions are far apart and need one each."""

Gaussians = tuple[Tensor, Tensor, Tensor]
"""A mixture of c components is its log weights (k, c), and its means and standard deviations (k, c, d)."""


class Mixture(PosteriorNetwork):
    """A mixture of Gaussians with diagonal covariances."""

    def __init__(
        self, task: Task, observed: Tensor, x: Tensor, width: int = 128, components: int | None = None
    ) -> None:
        self._width, self._components = width, components or min(24, max(2, DEFAULT_MEANS // task.d))
        super().__init__(task, observed, x)

    def _build(self, inputs: int) -> nn.Module:
        return encoder(inputs, self._width, self._components * (1 + 2 * self._task.d))

    def _log_likelihood(self, inputs: Tensor, labels: Tensor) -> Tensor:
        return _log_density(self._gaussians(inputs), labels)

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
    def predict(self, context: Context, target: Tensor) -> Tensor:
        """Return the mean (k, d) of each example's component with the largest weight."""
        log_weight, mean, _ = self._gaussians(self._scaled(flattened(context, target)))
        return self._physical(mean[torch.arange(len(mean), device=mean.device), log_weight.argmax(1)])

    def _gaussians(self, inputs: Tensor) -> Gaussians:
        logit, rest = self.module(inputs).tensor_split([self._components], 1)
        mean, raw = rest.reshape(len(inputs), 2, self._components, -1).unbind(1)
        return logit.log_softmax(1), mean, MIN_DEVIATION + functional.softplus(raw)


def _log_density(gaussians: Gaussians, x: Tensor) -> Tensor:
    log_weight, mean, deviation = gaussians
    terms = log_weight - (0.5 * ((x[:, None] - mean) / deviation).square() + deviation.log()).sum(2)
    return log_sum_exp(terms)
