"""The billiards problem."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, PositiveFloat
from torch import Tensor

from problems.base import Context, Draw, Examples, Parameter, Problem
from problems.pictures import Staged
from problems.support.constants import constant

TARGET = (2.0, 0.5)


@dataclass(frozen=True)
class Billiards(Problem, Staged):
    """Find the cue ball's velocity: every miss has a gradient of zero.

    The cue ball must strike a second ball so that it comes to rest at `TARGET`. The balls have equal masses, and
    collide at most once, along a normal n::

        dv/dt = -friction v,    v_second = (1 + elasticity) / 2 (v_cue . n) n

    The context "ball" (n, 2) is the second ball's first position, and the output (n, 2) is its last.

    Parameters
    ----------
    radius : float, default 0.2
        The radius of both balls.
    elasticity : float, default 0.8
        The coefficient of restitution.
    friction : float, default 0.5
        The rate at which velocity decays.
    cue_y : float, default 0.5
        The cue ball starts at (0, cue_y).
    """

    name = "billiards"
    parameters = (Parameter("vx", 0, 3, start=1), Parameter("vy", -2.5, 2.5, start=0))
    attainable_loss = 0.0
    gpu_chunk_size = 2**16

    radius: Annotated[float, Field(gt=0, lt=0.5)] = 0.2
    elasticity: Annotated[float, Field(ge=0, le=1)] = 0.8
    friction: PositiveFloat = 0.5
    cue_y: float = 0.5

    def forward(self, x: Tensor, context: Context) -> Tensor:
        self.check_shape(x)
        ball = context["ball"]
        offset = ball - constant([0.0, self.cue_y], ball)
        # The cue ball is at s * x, with s from 0 to 1 / friction. It touches where |s x - offset| = 2 r.
        approach = (x * offset).sum(1)
        clearance = offset.square().sum(1) - (2 * self.radius) ** 2
        discriminant = approach.square() - x.square().sum(1) * clearance
        aimed = (approach > 0) & (discriminant > 0)
        # A miss gets placeholder values, or the branch not taken would put NaN into its gradient.
        root = torch.where(aimed, discriminant, 1.0).sqrt()
        s = clearance / (torch.where(aimed, approach, 1.0) + root)
        speed_left = torch.where(aimed, 1 - self.friction * s, 0.0).relu()
        normal = (offset - s[:, None] * x) / (2 * self.radius)
        normal_speed = speed_left * root / (2 * self.radius)
        distance = (1 + self.elasticity) / 2 * normal_speed / self.friction
        return ball + distance[:, None] * normal

    def draw(self, rng: np.random.Generator) -> Draw:
        return Draw(self.draw_parameters(rng), context={"ball": [1.0, rng.uniform(0, 1)]})

    def sample(self, n: int, seed: int) -> Examples:
        drawn = super().sample(n, seed)
        return Examples(drawn.context, drawn.target.new_tensor(TARGET).repeat(n, 1), truth=None)

    def paths(self, x: np.ndarray, example: Examples) -> list[np.ndarray]:
        """Return the path of the cue ball and, if it is hit, that of the second ball."""
        cue, ball = np.array([0, self.cue_y]), example.context["ball"][0].numpy()
        rest = self.forward(torch.tensor(x[None]), example.context)[0].numpy()
        if not (distance := np.linalg.norm(rest - ball)):
            return [np.stack([cue, cue + x / self.friction])]
        contact = ball - 2 * self.radius * (rest - ball) / distance
        # Momentum is conserved, so the cue ball's displacement is reduced by that of the second ball.
        return [np.stack([cue, contact, cue + x / self.friction - (rest - ball)]), np.stack([ball, rest])]
