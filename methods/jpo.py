"""Joint parameterized optimization: one network, trained through the simulator on all examples at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Annotated, Literal

import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor, nn

from methods.networks.inverse import InverseMethod, InverseNetwork
from methods.networks.options import adam
from methods.task import Task

Reduction = Literal["clip", "sum", "vote"]

LEARNING_RATES = (1e-2, 1e-3, 1e-4, 1e-5)
PROBE_STEPS = 40
"""How long a learning rate is tried before it is judged."""
LARGEST_NORM = 1e12
"""Relative to the first step's gradients. Adam's float32 squares would overflow not far beyond."""


def reduced(gradient: Tensor, usable: Tensor, reduction: Reduction, percentile: float) -> Tensor:
    """Each example's say in the update, (n, d). Examples that are not usable have none."""
    norms = gradient.norm(dim=1)
    usable = usable & norms.isfinite()
    speaking = usable & (norms > 0)
    if reduction == "clip":
        # Masks in place of selections, whose sizes the host would have to wait for.
        usual, least = (
            norms.where(usable, torch.nan).nanquantile(percentile / 100),
            norms.where(speaking, torch.inf).min(),
        )
        # Where nearly all gradients are zero, so is the percentile, and it would silence the rest.
        ceiling = torch.maximum(usual, least)
        factor = (ceiling / norms).clamp(max=1)
    else:
        factor = 1 / norms if reduction == "vote" else torch.ones_like(norms)
    return torch.where(speaking[:, None], gradient * factor[:, None], 0.0)


@dataclass(frozen=True, kw_only=True)
class JPO(InverseMethod):
    """One network, trained through the simulator on all examples at once."""

    name = "jpo"
    gpu_from = 2048  # each step also simulates, and below this a GPU slows most simulators down

    learning_rate: PositiveFloat | Literal["auto"] = "auto"
    """`auto` starts at 0.01 and divides by 10 until the loss falls."""
    reduction: Reduction = "clip"
    """`clip` caps the norms of the examples' gradients, `vote` makes them equal, `sum` leaves them."""
    percentile: Annotated[float, Field(ge=0, le=100)] = 90.0
    examples_per_network: PositiveInt | None = None
    """How many examples share one network. By default all of them."""

    def solve(self, task: Task) -> Tensor:
        probe = min(PROBE_STEPS, self.iterations)
        with task.phase("training"):
            for rate in LEARNING_RATES if self.learning_rate == "auto" else (self.learning_rate,):
                steps = self._train(task, rate)
                if _fell(torch.stack(list(islice(steps, probe)))):
                    break
            for _ in islice(steps, self.iterations - probe):
                pass
        return task.best_x

    def _train(self, task: Task, learning_rate: float) -> Iterator[Tensor]:
        """Train fresh networks for ever, giving the losses before each step."""
        size = self.examples_per_network or task.n
        groups = [slice(first, first + size) for first in range(0, task.n, size)]
        networks = [
            InverseNetwork(self, task, {name: value[rows] for name, value in task.context.items()}, task.target[rows])
            for rows in groups
        ]
        task.network, units = networks[0], [0.0] * len(groups)
        optimizer = adam(nn.ModuleList(network.module for network in networks), learning_rate)
        while True:
            x = torch.cat(
                [net(net.training_inputs, task.start[rows]) for net, rows in zip(networks, groups, strict=True)]
            )
            loss, gradient = task.loss_and_gradient(x)
            for group, rows in enumerate(groups):
                say = reduced(gradient[rows], loss[rows].isfinite(), self.reduction, self.percentile)
                # Adam ignores a constant factor, except that its epsilon would swamp a loss in small units.
                units[group] = units[group] or float(
                    (say * (task.high - task.low)).abs().amax(1).quantile(0.5, interpolation="higher")
                )
                gradient[rows] = (say / (units[group] or 1.0)).clamp(-LARGEST_NORM, LARGEST_NORM)
            optimizer.zero_grad()
            x.backward(gradient)
            optimizer.step()
            yield loss


def _fell(losses: Tensor) -> bool:
    """Whether the last quarter of these steps, (steps, n), has a lower mean loss than the first step."""
    late = losses[-max(1, len(losses) // 4) :].mean(0)
    finite = losses[0].isfinite() & late.isfinite()
    return bool(late[finite].sum() < losses[0, finite].sum())
