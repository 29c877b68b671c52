"""An autoregressive density: each parameter has a mixture of Gaussians, given the observation and those before it.

This is a masked network (MADE, Germain et al., 2015). Unlike one mixture over all parameters, it can hold the very
many modes that arise when each of several parameters has a few plausible values.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from methods.networks.posterior import GatedBlock, PosteriorNetwork, flattened, log_sum_exp
from methods.networks.soap import Soap
from problems.base import Context

WIDTH, ENCODER_BLOCKS, MASKED_BLOCKS = 96, 2, 2
COMPONENTS = 3
MIN_DEVIATION = 0.1
"""No Gaussian is narrower than this fraction of the prior's deviation, or training would favour the easy parameters."""
MAX_STANDARD_SCORE = 5.0
"""Samples are clipped to this many deviations of the prior, beyond which the network has seen no data."""
DECAY_EPOCHS = 5
"""Weight decay forgets over this many epochs (Wang and Aitchison, 2024), so it is strong where pairs are few."""


class _MaskedNetwork(nn.Module):
    """A unit of degree j sees the parameters before number j, and the whole observation."""

    def __init__(self, inputs: int, d: int) -> None:
        from zuko.nn import MaskedLinear  # most fits train no network, and should not wait for this import

        super().__init__()
        degrees, parameters = torch.arange(WIDTH) * d // WIDTH, torch.arange(d)

        def masked(source: Tensor, target: Tensor) -> nn.Module:
            return MaskedLinear(target[:, None] >= source)

        blocks = [GatedBlock(WIDTH) for _ in range(ENCODER_BLOCKS)]
        self.encoder = nn.Sequential(nn.Linear(inputs, WIDTH), *blocks, nn.LayerNorm(WIDTH))
        self.biases = nn.ModuleList(
            nn.Linear(WIDTH, size) for size in (*[2 * WIDTH] * MASKED_BLOCKS, 3 * COMPONENTS * d)
        )
        self.first, self.last = masked(parameters + 1, degrees), masked(degrees, parameters.repeat(3 * COMPONENTS))
        self.inner = nn.ModuleList(masked(degrees, degrees.repeat(2)) for _ in range(MASKED_BLOCKS))
        self.outer = nn.ModuleList(masked(degrees, degrees) for _ in range(MASKED_BLOCKS))

    def encode(self, inputs: Tensor) -> list[Tensor]:
        """Return what the observation adds to each masked block, and to the output."""
        summary = self.encoder(inputs)
        return [bias(summary) for bias in self.biases]

    def forward(self, encoded: list[Tensor], x: Tensor) -> Tensor:
        """Return the logits, means and raw deviations, as (k, 3, components, d)."""
        hidden = self.first(x)
        for bias, inner, outer in zip(encoded[:-1], self.inner, self.outer, strict=True):
            gate, passed = (inner(hidden) + bias).chunk(2, 1)
            hidden = hidden + outer(functional.silu(gate) * passed)
        return encoded[-1].add(self.last(hidden), alpha=0.3).reshape(len(x), 3, -1, x.shape[1])


class Autoregressive(PosteriorNetwork):
    """The density, which can be given more pairs and trained further."""

    module: _MaskedNetwork
    batch_size, warm_up_steps = 512, 30

    def _build(self, inputs: int) -> nn.Module:
        return _MaskedNetwork(inputs, self._task.d)

    def add_pairs(self, observed: Tensor, x: Tensor) -> None:
        """Add to the training data. The standardisation stays as it is."""
        inputs, labels = self._standardised(observed, x)
        self._inputs, self._labels = torch.cat([self._inputs, inputs]), torch.cat([self._labels, labels])

    def _optimizer(self, peak_rate: float) -> Callable[[Tensor, float], None]:
        steps_per_epoch = max(1, len(self._labels) / self.batch_size)
        return Soap(self.module, weight_decay=1 / (peak_rate * DECAY_EPOCHS * steps_per_epoch)).step

    def _log_likelihood(self, inputs: Tensor, labels: Tensor) -> Tensor:
        return self._log_density(self.module.encode(inputs), labels)

    def _log_density(self, encoded: list[Tensor], x: Tensor) -> Tensor:
        logit, mean, raw = self.module(encoded, x).unbind(1)
        deviation = MIN_DEVIATION + functional.softplus(raw)
        terms = logit.log_softmax(1) - 0.5 * ((x[:, None] - mean) / deviation).square() - deviation.log()
        return log_sum_exp(terms).sum(1)

    @torch.no_grad()
    def log_density(self, observed: Tensor, x: Tensor) -> Tensor:
        """Return the log density (count, k) of points (count, k, d), up to a constant."""
        encoded = self.module.encode(self._scaled(observed))
        return torch.stack([self._log_density(encoded, self._output(points).float()) for points in x])

    @torch.no_grad()
    def samples(self, observed: Tensor, count: int, spread: float = 1.0) -> Tensor:
        encoded = [part.repeat(count, 1) for part in self.module.encode(self._scaled(observed))]
        shape, rng = (count * len(observed), self._task.d), self._task.rng
        uniform, x = torch.rand(shape, generator=rng).to(self._labels), self._labels.new_zeros(shape)
        noise = spread * torch.randn(shape, generator=rng).to(x)
        for j in range(self._task.d):
            logit, mean, raw = self.module(encoded, x)[..., j].unbind(1)
            chosen = (logit.softmax(1).cumsum(1)[:, :-1] < uniform[:, j, None]).sum(1, keepdim=True)
            drawn = mean + (MIN_DEVIATION + functional.softplus(raw)) * noise[:, j, None]
            x[:, j] = drawn.gather(1, chosen)[:, 0].clamp(-MAX_STANDARD_SCORE, MAX_STANDARD_SCORE)
        return self._physical(x).reshape(count, len(observed), -1)

    def predict(self, context: Context, target: Tensor) -> Tensor:
        """Return for each example the most likely of eight samples that lie on the Gaussians' means."""
        observed = flattened(context, target)
        x = self.samples(observed, 8, spread=0)
        return x[self.log_density(observed, x).argmax(0), torch.arange(len(observed), device=x.device)]
