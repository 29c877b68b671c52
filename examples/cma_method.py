"""An outside optimiser as a method: CMA-ES from the `cma` package, batched over the examples.

pip install cma
jpobench run --plugin examples/cma_method.py --problems billiards --methods bfgs,cma-es --sizes 16 --out results/cma
"""

from dataclasses import dataclass

import cma
import numpy as np
import torch

from methods import Example, Method, Task, bundle


@dataclass(frozen=True)
class CMAES(Method):
    """The covariance matrix adaptation evolution strategy, on each example."""

    name = "cma-es"
    generations: int = 30
    population: int = 12
    spread: float = 0.25
    """The first standard deviation, as a share of each range."""
    refine: bool = True

    def solve(self, task: Task) -> torch.Tensor:
        task.loss(task.start)
        bundle(task, self.evolve)
        return task.best_x

    def evolve(self, example: Example) -> np.ndarray:
        d, width = len(example.start), example.high - example.low
        # The examples take turns, so each needs a generator of its own: cma's default is NumPy's global one.
        rng = np.random.default_rng(example.seed)
        options = {"randn": lambda *shape: rng.standard_normal(shape), "seed": np.nan, "verbose": -9}
        # cma needs at least two dimensions; a spare one does no harm.
        strategy = cma.CMAEvolutionStrategy(np.zeros(max(d, 2)), self.spread, {**options, "popsize": self.population})
        for _ in range(self.generations):
            members = strategy.ask()
            losses = example.loss(example.start + width * np.array(members)[:, :d])
            strategy.tell(members, np.nan_to_num(losses).tolist())
        return example.start + width * strategy.mean[:d]
