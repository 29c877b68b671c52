"""Neural posterior estimation (Papamakarios and Murray, 2016) with a normalising flow from the `zuko` package."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
import zuko
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from methods.networks.amortised import AmortisedMethod
from methods.networks.layers import PREDICTION_BATCH
from methods.networks.posterior import PosteriorNetwork, encoder, flattened
from methods.task import Task
from problems.base import Context

SUMMARY_SIZE = 64
"""The encoder reduces an observation to this many numbers, on which the flow is conditioned."""


@dataclass(frozen=True, kw_only=True)
class NeuralPosterior(AmortisedMethod):
    """Neural posterior estimation with a normalising flow; the best of its samples is the fit.

    It also has the options of `AmortisedMethod` (`refine`, `training_examples`, `training_share`, `iterations`,
    `learning_rate`, `width`, `samples`, `spread`).

    Parameters
    ----------
    transform : {"affine", "spline"}, default "affine"
        What each coupling layer applies to half of the parameters: a shift and a scale, as in Real NVP (Dinh et al.,
        2017), or a rational-quadratic spline (Durkan et al., 2019).
    layers : int, default 4
        The number of coupling layers.
    """

    name = "flow"

    learning_rate: PositiveFloat = 2e-3
    transform: Literal["affine", "spline"] = "affine"
    layers: PositiveInt = 4

    def network(self, task: Task, observed: Tensor, x: Tensor) -> "Flow":
        return Flow(self, task, observed, x)


class Flow(PosteriorNetwork):
    """An encoder of the observation, and a flow that maps Gaussian noise to parameters."""

    module: Any

    def __init__(self, method: NeuralPosterior, task: Task, observed: Tensor, x: Tensor) -> None:
        self._method = method
        super().__init__(task, observed, x)

    def _build(self, inputs: int) -> nn.Module:
        method = self._method
        family = zuko.flows.MAF if method.transform == "affine" else zuko.flows.NSF
        # Two passes make an autoregressive layer a coupling layer, whose inverse takes two passes and not d.
        flow = family(
            self._task.d,
            SUMMARY_SIZE,
            transforms=method.layers,
            randperm=True,
            passes=2,
            hidden_features=[method.width],
        )
        return nn.ModuleDict({"encoder": encoder(inputs, method.width, SUMMARY_SIZE), "flow": flow})

    def _log_likelihood(self, inputs: Tensor, labels: Tensor) -> Tensor:
        noise, log_determinant = self._transform(self.module.encoder(inputs)).call_and_ladj(labels)
        return log_determinant - noise.square().sum(1) / 2

    @torch.no_grad()
    def samples(self, observed: Tensor, count: int, spread: float = 1.0) -> Tensor:
        noise = torch.randn(count, len(observed), self._task.d, generator=self._task.rng).to(self._labels)
        return self._from_noise(observed, spread * noise)

    @torch.no_grad()
    def predict(self, context: Context, target: Tensor) -> Tensor:
        """Return the image (k, d) of the centre of the Gaussian."""
        return self._from_noise(flattened(context, target), self._labels.new_zeros(1, len(target), self._task.d))[0]

    def _from_noise(self, observed: Tensor, noise: Tensor) -> Tensor:
        summary = torch.cat([self.module.encoder(self._scaled(part)) for part in observed.split(PREDICTION_BATCH)])
        inverse = self._transform(summary).inv
        return torch.stack([self._physical(inverse(points)) for points in noise])

    def _transform(self, summary: Tensor) -> Any:
        return self.module.flow.transform(summary)
