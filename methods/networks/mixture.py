"""A mixture density network (Bishop, 1994): from what is observed to a distribution of the parameters."""

import math
from collections.abc import Iterator
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from methods.networks.features import Standardizer
from methods.networks.options import adam
from methods.task import Task
from problems.base import Context

BATCH = 256
CLIPPED = 10.0
"""Standardised inputs are cut off here."""


def flattened(context: Context, target: Tensor) -> Tensor:
    return torch.cat([part.reshape(len(target), -1) for part in (*context.values(), target)], 1)


class Mixture:
    """Gaussians with diagonal covariances. `observed` (k, m) and `x` (k, d) set the scales of both."""

    def __init__(self, task: Task, observed: Tensor, x: Tensor, hidden: tuple[int, ...], components: int) -> None:
        self._task, self._components = task, components
        self._input, self._output = Standardizer(observed[:8192].double(), True), Standardizer(x[:8192].double(), True)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(task.draw_seed())
            widths = [observed.shape[1], *hidden]
            layers = [module for pair in pairwise(widths) for module in (nn.Linear(*pair), nn.SiLU())]
            self.module = nn.Sequential(*layers, nn.Linear(widths[-1], components * (1 + 2 * x.shape[1])))
        self.module.float().to(x.device)
        self._initial = {name: weight.detach().clone() for name, weight in self.module.named_parameters()}

    def train(self, observed: Tensor, x: Tensor, steps: int, learning_rate: float) -> Iterator[None]:
        """Maximum likelihood, with a rate that rises briefly and then falls to zero. Yields before each step."""
        inputs, wanted = torch.cat([self._scaled(part) for part in observed.split(8192)]), self._output(x).float()
        optimizer = adam(self.module, learning_rate)
        for step in range(steps):
            yield
            optimizer.param_groups[0]["lr"] = learning_rate * min((step + 1) / 50, 1, 2 * (1 - step / steps))
            rows = torch.randint(len(x), (min(BATCH, len(x)),), generator=self._task.rng).to(x.device)
            logit, mean, log_deviation = self._parts(inputs[rows])
            misfit = (0.5 * ((wanted[rows, None] - mean) * (-log_deviation).exp()).square() + log_deviation).sum(2)
            optimizer.zero_grad()
            (-(logit.log_softmax(1) - misfit).logsumexp(1).mean()).backward()
            nn.utils.clip_grad_norm_(self.module.parameters(), 1.0)
            optimizer.step()

    @torch.no_grad()
    def samples(self, observed: Tensor, count: int, spread: float = 1.0) -> Tensor:
        """(count, k, d), with each Gaussian narrowed by the factor `spread`."""
        logit, mean, log_deviation = self._parts(self._scaled(observed))
        luck = torch.rand(len(mean), count, generator=self._task.rng).to(mean)
        chosen = torch.searchsorted(logit.softmax(1).cumsum(1), luck).clamp(max=self._components - 1).T
        rows = torch.arange(len(mean), device=mean.device)
        noise = torch.randn(count, *mean[:, 0].shape, generator=self._task.rng).to(mean)
        return self._physical(mean[rows, chosen] + spread * log_deviation[rows, chosen].exp() * noise)

    @torch.no_grad()
    def predict(self, context: Context, target: Tensor) -> Tensor:
        """The mean of each example's heaviest Gaussian."""
        logit, mean, _ = self._parts(self._scaled(flattened(context, target)))
        return self._physical(mean[torch.arange(len(mean), device=mean.device), logit.argmax(1)])

    def weight_change(self) -> dict[str, float]:
        return {
            name: float((now.detach() - self._initial[name]).abs().mean())
            for name, now in self.module.named_parameters()
        }

    def _scaled(self, observed: Tensor) -> Tensor:
        return self._input(observed).float().nan_to_num(0).clamp(-CLIPPED, CLIPPED)

    def _parts(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logit, rest = self.module(inputs).tensor_split([self._components], 1)
        mean, raw = rest.reshape(len(inputs), 2, self._components, -1).unbind(1)
        return logit, mean, functional.hardtanh(raw, math.log(1e-3), 2.0)

    def _physical(self, scaled: Tensor) -> Tensor:
        return self._output.undo(scaled).to(self._task.low).nan_to_num(0).clamp(self._task.low, self._task.high)
