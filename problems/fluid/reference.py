"""The same flow on PhiFlow's own operators: slow, and independent of our discretisation's code.

Two calls differ from PhiFlow's usual recipe, on purpose.

- `mac_cormack` is called once per component. Given a whole staggered grid, PhiFlow 3.4 looks up the limits of
  its clamp as if the values lay at cell centres, half a cell off, which holds back flow towards +x and +y.
- The faces of solid cells are closed before `make_incompressible`. Its soft mask only slows those that lie
  just outside an obstacle and the pressure does not act on them, so fluid would flow into obstacles.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from phi import field, geom, math
from phi.physics import advect, fluid
from phiml.backend import NUMPY
from torch import Tensor
from torch.nn.functional import pad

from problems.fluid.domain import CELLS, EXTENT, Box, Disc

MAX_ITERATIONS = 5000


def simulate(
    discs: tuple[Disc, ...], boxes: tuple[Box, ...], velocity: Tensor, dt: float, steps: int, tolerance: float
) -> Tensor:
    """The staggered velocity (n, 2, 64, 64) after these steps, in physical units."""
    with _settings(velocity.dtype):
        obstacles = [geom.Sphere(x=x, y=y, radius=radius) for x, y, radius in discs]
        obstacles += [geom.Box(x=(left, right), y=(bottom, top)) for left, right, bottom, top in boxes]
        grid = _to_grid(velocity)
        passable = _passable(grid, obstacles)

        def project(grid: Any) -> Any:
            solve = math.Solve("CG", tolerance, 0, max_iterations=MAX_ITERATIONS)
            return fluid.make_incompressible(grid * passable, obstacles, solve)[0]

        grid = project(grid)
        for _ in range(steps):
            parts = [advect.mac_cormack(grid.vector[axis], grid, dt).values for axis in "xy"]
            grid = project(grid.with_values(math.stack(parts, math.dual(vector="x,y"))))
        u, v = (grid.vector[axis].values.native("example,x,y") for axis in "xy")
    return torch.stack([pad(u, (0, 0, 1, 0)), pad(v, (1, 0))], 1)


@contextmanager
def _settings(dtype: torch.dtype) -> Iterator[None]:
    with math.precision(torch.finfo(dtype).bits), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _to_grid(velocity: Tensor) -> Any:
    dims = math.batch("example"), math.spatial("x,y")
    parts = [math.wrap(velocity[:, 0, 1:], *dims), math.wrap(velocity[:, 1, :, 1:], *dims)]
    values = math.stack(parts, math.dual(vector="x,y"))
    return field.StaggeredGrid(values, 0, geom.Box(x=EXTENT, y=EXTENT), x=CELLS, y=CELLS)


def _passable(grid: Any, obstacles: list[Any]) -> Any:
    if not obstacles:
        return 1
    with NUMPY:
        return field.stagger(field.Field(grid.geometry, ~geom.union(obstacles), 0), math.minimum, 0)
