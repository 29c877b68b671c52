"""Fitting the beginning of the output first, and then more and more of it.

Where the output is a record in time, its early part depends on few parameters and has few false minima.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import Tensor

from methods.auto.turns import Way
from methods.descent.space import Landscape
from methods.descent.trust_region import Descents, in_blocks

STEPS_PER_STAGE = 10


@dataclass(frozen=True)
class Gradual:
    """A way of restarting, which carries the starts of another way through all stages but the last."""

    landscape: Landscape
    way: Way

    def __call__(self, index: np.ndarray) -> np.ndarray:
        u, task = self.way(index), self.landscape.task
        entries = task.target[0].numel()
        stages = min(entries, round(task.d * self.landscape.space.rng.uniform(0.8, 1.6)))

        def widen(descents: Descents) -> None:
            for stage in range(1, stages):
                descents.aim(partial(_first_entries, entries * stage // stages))
                descents.advance(STEPS_PER_STAGE, 1e-3, measuring=False)

        return in_blocks(self.landscape, u, index, 0.0, widen).u


def _first_entries(count: int, output: Tensor, target: Tensor) -> Tensor:
    return (output - target).reshape(len(output), -1)[:, :count].square().sum(1) / 2
