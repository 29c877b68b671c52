"""What the training of all networks shares: seeding, the optimiser, training pairs and minibatches."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import repeat
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor, nn

from methods.task import Task
from problems.base import Pairs

BATCH_SIZE = 256
"""Larger training sets are taken in random batches of this size."""
STEPS_PER_UPLOAD = 256
"""The batches of this many steps are drawn together, because each upload to a GPU synchronises with the host."""

Share = Annotated[float, Field(gt=0, le=1)]


@contextmanager
def seeded(task: Task) -> Iterator[None]:
    """Make the layers that are created in this block draw their weights from the task's generator."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(task.draw_seed())
        yield


def adam(network: nn.Module, learning_rate: float) -> torch.optim.Adam:
    return torch.optim.Adam(network.parameters(), learning_rate, fused=True)


def gradient_step(optimizer: torch.optim.Optimizer, output: Tensor, d_output: Tensor | None = None) -> None:
    """Take one step on a scalar loss, or on any output for which the loss's gradient `d_output` is given."""
    optimizer.zero_grad()
    output.backward(d_output)
    optimizer.step()


def training_set(task: Task, count: int | None, share: float = 1.0) -> Pairs:
    """Draw `count` pairs (by default n), or as many as this share of the budget allows. Drop those that diverged."""
    pairs = task.training_pairs(max(1, int(min(count or task.n, share * task.calls_left))))
    finite = pairs.target.reshape(len(pairs.x), -1).isfinite().all(1)
    if not finite.any():
        raise ValueError(f"all {len(finite)} training pairs diverged; raise training_examples")
    if finite.all():
        return pairs
    context = {key: value[finite] for key, value in pairs.context.items()}
    hidden = {key: value[finite] for key, value in pairs.hidden.items()}
    return Pairs(pairs.x[finite], context, hidden, pairs.target[finite])


def batches(task: Task, tensors: tuple[Tensor, ...], steps: int) -> Iterator[tuple[Tensor, ...]]:
    size = len(tensors[0])
    if size <= BATCH_SIZE:
        yield from repeat(tensors, steps)
        return
    ahead = 1 if task.low.is_cpu else STEPS_PER_UPLOAD
    for first in range(0, steps, ahead):
        drawn = [
            torch.randperm(size, generator=task.rng)[:BATCH_SIZE].clone() for _ in range(min(ahead, steps - first))
        ]
        for rows in torch.stack(drawn).to(task.low.device):
            yield tuple(tensor[rows] for tensor in tensors)
