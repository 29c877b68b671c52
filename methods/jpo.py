"""Joint parameterized optimization: one network, trained through the simulator on all examples at once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Annotated, Literal

import torch
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor, nn

from methods.networks.inverse import InverseMethod, InverseNetwork
from methods.networks.training_data import adam, gradient_step, training_set
from methods.task import Task, calls_per_example
from problems.base import Context

Reduction = Literal["clip", "sum", "vote"]

LEARNING_RATES = (1e-2, 1e-3, 1e-4, 1e-5)
PROBE_STEPS = 40
"""Each learning rate is tried for this many steps before it is accepted or rejected."""
PRETRAINING_RATE = 1e-3
MAX_GRADIENT = 1e12
"""Gradients are clamped to this multiple of the first step's, so that Adam's float32 squares cannot overflow."""


def weighted_gradients(gradient: Tensor, usable: Tensor, reduction: Reduction, percentile: float) -> Tensor:
    """Return each example's contribution to the update, (n, d). That of an example that is not usable is zero."""
    norms = gradient.norm(dim=1)
    usable = usable & norms.isfinite()
    nonzero = usable & (norms > 0)
    if reduction == "clip":
        # Indexing by the masks would make the host wait for the GPU.
        cutoff = norms.where(usable, torch.nan).nanquantile(percentile / 100)
        smallest = norms.where(nonzero, torch.inf).min()
        # Where nearly all gradients are zero, so is the percentile, and it would clip the rest to zero.
        factor = (torch.maximum(cutoff, smallest) / norms).clamp(max=1)
    else:
        factor = 1 / norms if reduction == "vote" else torch.ones_like(norms)
    return torch.where(nonzero[:, None], gradient * factor[:, None], 0.0)


@dataclass(frozen=True, kw_only=True)
class JPO(InverseMethod):
    """One network, trained through the simulator on all examples at once.

    It also has the options of `NetworkMethod` (`refine`, `iterations`, `blocks`, `hidden`, `frequencies`,
    `standardize`, `initialization`) and of `InverseMethod` (`inputs`, `output_scale`).

    Parameters
    ----------
    learning_rate : float or "auto", default "auto"
        Adam's learning rate. "auto" starts at 0.01 and divides by 10 until the loss falls.
    reduction : {"clip", "sum", "vote"}, default "clip"
        "clip" caps the norms of the examples' gradients, "vote" makes them equal, and "sum" leaves them as they are.
    percentile : float, default 90
        The percentile of the norms at which "clip" caps them.
    examples_per_network : int, optional
        The number of examples that share one network. The default is all of them.
    pretrain : int, default 0
        The number of Adam steps on pairs from the prior, as in `supervised`, before the network meets the simulator.
    training_examples : int, optional
        The number of those pairs. The default is a quarter of the budget, or 256 per example without one. They never
        take more than half of a budget.
    """

    name = "jpo"
    gpu_from = 2048  # each step also simulates, and below this a GPU slows most simulators down

    learning_rate: PositiveFloat | Literal["auto"] = "auto"
    reduction: Reduction = "clip"
    percentile: Annotated[float, Field(ge=0, le=100)] = 90.0
    examples_per_network: PositiveInt | None = None
    pretrain: NonNegativeInt = 0
    training_examples: PositiveInt | None = None

    def warm_up(self, task: Task) -> None:
        InverseMethod.warm_up(replace(self, pretrain=0), task)

    def solve(self, task: Task) -> Tensor:
        probe = min(PROBE_STEPS, self.iterations)
        new_network = self._pretrained(task).for_examples if self.pretrain else partial(InverseNetwork, self, task)
        with task.phase("training"):
            for rate in LEARNING_RATES if self.learning_rate == "auto" else (self.learning_rate,):
                steps = self._train(task, rate, new_network)
                if _loss_decreased(torch.stack(list(islice(steps, probe)))):
                    break
            for _ in islice(steps, self.iterations - probe):
                pass
        return task.best_x

    def _pretrained(self, task: Task) -> InverseNetwork:
        count = self.training_examples or task.n * calls_per_example(task, share=0.25, otherwise=256)
        pairs = training_set(task, count, share=0.5)
        with task.phase("pretraining"):
            network = InverseNetwork(self, task, pairs.context, pairs.target)
            network.regress(task, pairs.x, self.pretrain, PRETRAINING_RATE)
        return network

    def _train(
        self, task: Task, learning_rate: float, new_network: Callable[[Context, Tensor], InverseNetwork]
    ) -> Iterator[Tensor]:
        """Train new networks without end, and yield the losses (n,) that each step started from."""
        size = self.examples_per_network or task.n
        groups = [slice(first, first + size) for first in range(0, task.n, size)]
        networks = [
            new_network({name: value[rows] for name, value in task.context.items()}, task.target[rows])
            for rows in groups
        ]
        task.network, scales = networks[0], [0.0] * len(groups)
        optimizer = adam(nn.ModuleList(network.module for network in networks), learning_rate)
        while True:
            x = torch.cat(
                [net(net.training_inputs, task.start[rows]) for net, rows in zip(networks, groups, strict=True)]
            )
            loss, gradient = task.loss_and_gradient(x)
            for group, rows in enumerate(groups):
                weighted = weighted_gradients(gradient[rows], loss[rows].isfinite(), self.reduction, self.percentile)
                # Adam ignores a constant factor, except that its epsilon would swamp a loss in small units.
                scales[group] = scales[group] or float(
                    (weighted * (task.high - task.low)).abs().amax(1).quantile(0.5, interpolation="higher")
                )
                gradient[rows] = (weighted / (scales[group] or 1.0)).clamp(-MAX_GRADIENT, MAX_GRADIENT)
            gradient_step(optimizer, x, gradient)
            yield loss


def _loss_decreased(losses: Tensor) -> bool:
    """Return whether the last quarter of these steps, (steps, n), has a lower mean loss than the first step."""
    late = losses[-max(1, len(losses) // 4) :].mean(0)
    finite = losses[0].isfinite() & late.isfinite()
    return bool(late[finite].sum() < losses[0, finite].sum())
