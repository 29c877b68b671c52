"""The base class of the problems whose targets carry white noise."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import NonNegativeFloat
from torch import Tensor

from problems.base import BatchedPairs, Context, Draw


@dataclass(frozen=True, kw_only=True)
class NoisyProblem(BatchedPairs):
    """A problem whose targets are its output plus hidden Gaussian noise.

    With noise, an example is solved if its loss is no higher than at its true parameters.

    Parameters
    ----------
    noise : float, default 0
        The standard deviation of the noise. The true parameters and the context do not depend on it.
    confine : bool, default False
        Whether the ranges are hard bounds for every method.
    """

    noise: NonNegativeFloat = 0.0
    confine: bool = False  # type: ignore[misc]

    @property
    @abstractmethod
    def output_shape(self) -> tuple[int, ...]:
        """The shape of one example's output."""

    @property
    def solved_by(self) -> Literal["descent", "truth"]:  # type: ignore[override]
        return "truth" if self.noise else "descent"

    def draw_without_noise(self, rng: np.random.Generator) -> Draw:
        return Draw(self.draw_parameters(rng))

    def draw(self, rng: np.random.Generator) -> Draw:
        drawn = self.draw_without_noise(rng)
        return replace(drawn, hidden={"noise": rng.normal(0, self.noise, self.output_shape)}) if self.noise else drawn

    def observe(self, x: Tensor, context: Context, hidden: Context) -> Tensor:
        output = self.forward(x, context)
        return output + hidden["noise"] if "noise" in hidden else output
