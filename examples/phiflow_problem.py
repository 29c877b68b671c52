"""A problem written in PhiFlow: find how fast a known dye pattern drifts and spreads around a ring.

    c_t + velocity c_x = diffusivity c_xx

jpobench run --plugin examples/phiflow_problem.py --problems dye --methods bfgs,auto --sizes 4 --out results/dye
"""

from dataclasses import dataclass

import numpy as np
import torch
from phi import field, math
from phi.geom import Box
from phiml.backend.torch import TORCH

from problems import Context, Draw, Parameter, Problem

CELLS = 32


@dataclass(frozen=True)
class Dye(Problem):
    """Recover the velocity and the diffusivity from a dye's first and last concentration."""

    name = "dye"
    parameters = (Parameter("velocity", -2, 2), Parameter("diffusivity", 0, 0.4))
    steps: int = 4
    """Euler steps up to t = 1, on cells of width 1."""

    def forward(self, x: torch.Tensor, context: Context) -> torch.Tensor:
        examples = math.batch("example")
        TORCH.set_default_device(TORCH.get_device(x))  # or PhiFlow takes the first GPU that it sees
        # PhiFlow's backend and precision are global: set them for this block alone.
        with TORCH, math.precision(64):
            velocity, diffusivity = (math.wrap(column, examples) for column in x.unbind(1))
            values = math.wrap(context["dye"], examples, math.spatial("x"))
            dye = field.CenteredGrid(values, math.extrapolation.PERIODIC, Box(x=CELLS))
            for _ in range(self.steps):
                slope = field.spatial_gradient(dye, dye.boundary).vector["x"]
                dye += (field.laplace(dye) * diffusivity - slope * velocity) / self.steps
            return dye.values.native(["example", "x"])

    def draw(self, rng: np.random.Generator) -> Draw:
        angle = 2 * np.pi * (np.arange(CELLS) / CELLS - rng.random())
        return Draw(self.draw_parameters(rng), context={"dye": np.exp(rng.uniform(2, 5) * (np.cos(angle) - 1))})
