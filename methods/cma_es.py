"""CMA-ES from the `cma` package on each example, restarted with a doubled population (Auger and Hansen, 2005)."""

import warnings
from dataclasses import dataclass

import cma
import numpy as np
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from methods.base import Method
from methods.machinery.bundling import Example, bundle
from methods.task import Task, calls_per_example

RESTART_SPREAD = 0.25
STEP_TOLERANCE = 1e-3
"""A run ends once its step sizes are this fraction of the ranges. The refinement converges far faster from there."""


@dataclass(frozen=True, kw_only=True)
class CMAES(Method):
    """The covariance matrix adaptation evolution strategy, within the ranges and with restarts.

    Parameters
    ----------
    refine : bool, default True
        Whether BFGS refines the result.
    calls : int, optional
        The calls per example. The default is 85% of the budget, or 200 per parameter without one.
    population : int, optional
        The population of the first run. The default is twice the package's 4 + 3 ln d, which suits many minima.
    spread : float, default 0.1
        The standard deviation of the first run, as a fraction of each range.
    """

    name = "cma-es"

    refine: bool = True
    calls: PositiveInt | None = None
    population: PositiveInt | None = None
    spread: PositiveFloat = 0.1

    def solve(self, task: Task) -> Tensor:
        calls = self.calls or calls_per_example(task, share=0.85, otherwise=200 * task.d)
        task.loss(task.start)
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="cma")
            bundle(task, lambda example: self._evolve(example, calls))
        return task.best_x

    def _evolve(self, example: Example, calls: int) -> np.ndarray:
        d, width = len(example.start), example.high - example.low
        # The examples are interleaved, so each needs a generator of its own: cma's default is NumPy's global one.
        rng = np.random.default_rng(example.seed)
        options = {"seed": np.nan, "verbose": -9, "signals_filename": ""}
        options["randn"] = lambda *shape: rng.standard_normal(shape)
        population = max(3, self.population or 2 * (4 + int(3 * np.log(d))))
        mean, spread = (example.start - example.low) / width, self.spread
        while calls > 0:
            # cma needs at least two dimensions; a spare one does no harm.
            strategy = cma.CMAEvolutionStrategy(np.resize(mean, max(d, 2)), spread, options | {"popsize": population})
            while calls > 0 and strategy.stds[:d].max() > STEP_TOLERANCE:
                members = strategy.ask()
                reflected = np.abs((np.array(members)[:calls, :d] + 1) % 2 - 1)
                losses = example.loss(example.low + width * reflected)
                calls -= population
                if calls <= 0 or losses.min() == losses.max():
                    break
                strategy.tell(members, losses.argsort().argsort().tolist())  # ranks, which have no unit
            mean, spread, population = rng.random(d), RESTART_SPREAD, 2 * population
        return example.start
