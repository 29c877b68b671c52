"""Pairs from the prior, as supervised training and the surrogate both use them."""

from collections.abc import Iterator
from itertools import repeat
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from methods.task import Task
from problems.base import Pairs

BATCH_SIZE = 256
"""Larger training sets are taken in random batches of this size."""
STEPS_PER_UPLOAD = 256

Share = Annotated[float, Field(gt=0, le=1)]


def training_set(task: Task, count: int | None, share: float = 1.0) -> Pairs:
    """`count` pairs (by default n) or as many as this share of the budget allows, less those that diverged."""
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
