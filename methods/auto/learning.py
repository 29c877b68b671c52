"""On a hard problem, all examples pay for one network that tells each of them where to start."""

import numpy as np
import torch

from methods.auto.turns import Way
from methods.descent.space import Landscape
from methods.machinery.meter import to_numpy
from methods.networks.mixture import Mixture, flattened, most_pairs
from methods.networks.training_data import training_set
from methods.task import Task

PARAMETERS = range(8, 129)
"""Restarts cover a smaller space by themselves, and a network of this size cannot cover a larger one."""
FEWEST_EXAMPLES, FEWEST_PAIRS = 8, 2000
PAIRS_SHARE = 0.2
"""Of the calls that are left."""
STEPS = 30
"""Of training, for each root of the number of pairs."""
SPREAD = 0.7
"""Factor on the Gaussians' deviations."""
CANDIDATES = 8


def can_learn(task: Task) -> bool:
    return task.d in PARAMETERS and task.n >= FEWEST_EXAMPLES and PAIRS_SHARE * task.calls_left >= FEWEST_PAIRS


class Proposals:
    """Ways of restarting, from a mixture density network that is trained on pairs from the prior."""

    def __init__(self, landscape: Landscape) -> None:
        task = self._task = landscape.task
        self._space, self._observed = landscape.space, flattened(task.context, task.target)
        pairs = training_set(task, int(min(PAIRS_SHARE * task.calls_left, most_pairs(self._observed))))
        with task.phase("training"):
            task.network = self._network = Mixture(task, flattened(pairs.context, pairs.target), pairs.x)
            for _ in self._network.train(round(STEPS * len(pairs.x) ** 0.5)):
                pass

    def likeliest(self, index: np.ndarray) -> np.ndarray:
        context = {name: value[index] for name, value in self._task.context.items()}
        return self._space.to_unit(to_numpy(self._network.predict(context, self._task.target[index])))

    def sampled(self, index: np.ndarray) -> np.ndarray:
        return self._space.to_unit(to_numpy(self._network.samples(self._observed[index], 1, SPREAD)[0]))

    def likeliest_of(self, way: Way) -> Way:
        """The start that the network believes in most, among several of another way's. That costs no call."""

        def likeliest(index: np.ndarray) -> np.ndarray:
            u = way(np.tile(index, CANDIDATES)).reshape(CANDIDATES, len(index), -1)
            x = torch.from_numpy(self._space.to_physical(u)).to(self._task.low)
            return u[to_numpy(self._network.log_density(self._observed[index], x)).argmax(0), np.arange(len(index))]

        return likeliest
