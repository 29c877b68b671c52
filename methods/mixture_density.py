"""Amortised inference with a mixture density network."""

from dataclasses import dataclass

from pydantic import PositiveInt
from torch import Tensor

from methods.networks.amortised import AmortisedMethod
from methods.networks.mixture import Mixture
from methods.task import Task


@dataclass(frozen=True, kw_only=True)
class MixtureDensity(AmortisedMethod):
    """A mixture density network, trained on pairs from the prior; the best of its samples is the fit.

    It also has the options of `AmortisedMethod` (`refine`, `training_examples`, `training_share`, `iterations`,
    `learning_rate`, `width`, `samples`, `spread`).

    Parameters
    ----------
    components : int, optional
        The number of Gaussians. The default is 240 / d, kept between 2 and 24.
    """

    name = "mixture-density"

    components: PositiveInt | None = None

    def network(self, task: Task, observed: Tensor, x: Tensor) -> Mixture:
        return Mixture(task, observed, x, self.width, self.components)
