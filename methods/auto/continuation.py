"""Time-window continuation: a descent fits the beginning of the output first, and then ever longer parts of it.

If the output is a time series, its early part depends on few parameters and has few local minima.
"""

from functools import partial

import numpy as np
from torch import Tensor

from methods.auto.selection import Proposal
from methods.descent.scaled_task import ScaledTask
from methods.descent.trust_region import Descents, run_in_blocks

STEPS_PER_WINDOW, MAX_WINDOWS = 10, 24


def with_continuation(scaled: ScaledTask, propose: Proposal) -> Proposal:
    """Return a proposal that takes the starts of `propose` through about d windows, short of the whole output."""

    def continued(index: np.ndarray) -> np.ndarray:
        u, entries = propose(index), scaled.task.target[0].numel()
        windows = min(entries, round(min(scaled.task.d, MAX_WINDOWS) * scaled.rng.uniform(0.8, 1.6)))

        def run(descents: Descents) -> None:
            for window in range(1, windows):
                descents.set_objective(partial(_window_loss, entries * window // windows))
                descents.iterate(STEPS_PER_WINDOW, 1e-3, gauss_newton=False)

        return run_in_blocks(scaled, u, index, run).u

    return continued


def _window_loss(length: int, output: Tensor, target: Tensor) -> Tensor:
    return (output - target).reshape(len(output), -1)[:, :length].square().sum(1) / 2
