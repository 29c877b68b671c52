"""The fluid simulation on PhiFlow's operators. It is slow, and serves as an independent reference.

It always computes on the CPU, and in float64, because in float32 PhiFlow's conjugate gradients can stall and raise.
Two calls differ from PhiFlow's usual recipe, on purpose.

- `mac_cormack` is called once per component. Given a whole staggered grid, PhiFlow 3.4 looks up the limits of
  its clamp as if the values lay at cell centres, half a cell off, which holds back flow towards +x and +y.
- The faces of solid cells are closed before `make_incompressible`. Its soft mask only slows those that lie
  just outside an obstacle and the pressure does not act on them, so fluid would flow into obstacles.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from phi import field, geom, math
from phi.physics import advect, fluid
from phiml.backend import NUMPY
from phiml.backend.torch import TORCH
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from problems.fluid.domain import CELLS, EXTENT, Box, Disc

MAX_ITERATIONS = 5000
MAX_VALUE = 1e12
ABSOLUTE_TOLERANCE = 1e-10
"""PhiFlow holds a whole batch to its smallest tolerance, which for an example at rest would be zero."""


def simulate(
    discs: tuple[Disc, ...], boxes: tuple[Box, ...], velocity: Tensor, dt: float, steps: int, tolerance: float
) -> Tensor:
    """Return the staggered velocity (n, 2, 64, 64) after these steps, in physical units."""

    def run(velocity: Tensor) -> Tensor:
        obstacles = [geom.Sphere(x=x, y=y, radius=radius) for x, y, radius in discs]
        obstacles += [geom.Box(x=(left, right), y=(bottom, top)) for left, right, bottom, top in boxes]
        grid = _to_grid(velocity)
        passable = _passable(grid, obstacles)

        def project(grid: Any) -> Any:
            # By default PhiFlow borders the singular matrix. That makes it indefinite, and CG diverges.
            solve = math.Solve("CG", tolerance, ABSOLUTE_TOLERANCE, max_iterations=MAX_ITERATIONS, rank_deficiency=0)
            return fluid.make_incompressible(grid * passable, obstacles, solve)[0]

        grid = project(grid)
        for _ in range(steps):
            parts = [advect.mac_cormack(grid.vector[axis], grid, dt).values for axis in "xy"]
            grid = project(grid.with_values(math.stack(parts, math.dual(vector="x,y"))))
        u, v = (grid.vector[axis].values.native("example,x,y") for axis in "xy")
        return torch.stack([pad(u, (0, 0, 1, 0)), pad(v, (1, 0))], 1)

    solvable = _is_solvable(velocity)
    last = _WithSettings.apply(velocity.where(solvable, 0).to("cpu", torch.float64), run)
    return last.to(velocity).where(solvable, torch.nan)


class _WithSettings(torch.autograd.Function):
    """Runs both passes under `_settings`, because PhiFlow reads its global precision in the backward pass too."""

    @staticmethod
    def forward(ctx: Any, velocity: Tensor, run: Callable[[Tensor], Tensor]) -> Tensor:
        with _settings(), torch.enable_grad():
            first = velocity.detach().requires_grad_(velocity.requires_grad)
            last = run(first)
        ctx.save_for_backward(first, last)
        return last.detach()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        first, last = ctx.saved_tensors
        # Scaled to order one, so that ABSOLUTE_TOLERANCE is small beside any gradient.
        scale = gradient.abs().amax((1, 2, 3), keepdim=True)
        gradient = gradient / scale.where(scale > 0, 1)
        solvable = _is_solvable(gradient)
        with _settings():
            (result,) = torch.autograd.grad(last, first, gradient.where(solvable, 0), retain_graph=True)
        return (result * scale).where(solvable, torch.nan), None


def _is_solvable(values: Tensor) -> Tensor:
    """Mask the examples whose squared residual stays finite. Any other would make PhiFlow raise for the batch."""
    return (values.detach().abs() < MAX_VALUE).flatten(1).all(1)[:, None, None, None]


@contextmanager
def _settings() -> Iterator[None]:
    # PhiFlow puts its own tensors on the first GPU that it sees, wherever its inputs are.
    before = TORCH.get_default_device()
    TORCH.set_default_device("CPU")
    try:
        with TORCH, math.precision(64), warnings.catch_warnings(action="ignore"):
            yield
    finally:
        TORCH.set_default_device(before)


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
