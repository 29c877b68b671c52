"""The definition of the fluid simulation, in plain torch for any device.

Velocities are staggered as in `problems.fluid.domain`, and measured in cells per step.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from problems.fluid.domain import CELLS, Domain
from problems.support.constants import constant

MARGIN = 2
"""A sampled field is padded with this many zeros, so that all four corners of a point far outside are zero."""


def simulate(domain: Domain, velocity: Tensor, steps: int) -> Tensor:
    project = projection(domain, velocity)
    velocity = project(velocity)
    for _ in range(steps):
        velocity = project(advect(velocity))
    return velocity


def to_faces(centred: Tensor) -> Tensor:
    """Average each component from the cell centres onto its faces, with zero on the walls."""
    u, v = centred.unbind(1)
    return 0.5 * torch.stack([pad(u[:, 1:] + u[:, :-1], (0, 0, 1, 0)), pad(v[..., 1:] + v[..., :-1], (1, 0))], 1)


def to_centres(velocity: Tensor) -> Tensor:
    return 0.5 * (velocity + _upper_faces(velocity))


def advect(velocity: Tensor) -> Tensor:
    """Take one MacCormack step, clamped to the four values round each departure point."""
    u, v = pad(velocity, (1, 1, 1, 1)).unbind(1)
    v_at_u = 0.25 * ((v[:, 1:-1, 1:-1] + v[:, :-2, 1:-1]) + (v[:, 1:-1, 2:] + v[:, :-2, 2:]))
    u_at_v = 0.25 * ((u[:, 1:-1, 1:-1] + u[:, 1:-1, :-2]) + (u[:, 2:, 1:-1] + u[:, 2:, :-2]))
    shift_x = torch.stack([velocity[:, 0], u_at_v], 1)
    shift_y = torch.stack([v_at_u, velocity[:, 1]], 1)
    predicted, corners = _sample(velocity, -shift_x, -shift_y)
    returned, _ = _sample(predicted, shift_x, shift_y)
    corrected = predicted + 0.5 * (velocity - returned)
    return corrected.clamp(corners.min(0).values, corners.max(0).values)


def projection(domain: Domain, like: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the pressure projection, for velocities with the precision and device of `like`.

    A cosine transform solves for the pressure in an empty box. Fluxes through the obstacles' surfaces, chosen
    to cancel the flow there, then enter a second solve as sources (the capacitance matrix method).
    """
    passable, damping = constant(domain.passable, like), constant(domain.damping, like)
    cosines, inverse = constant(domain.cosines, like), constant(domain.inverse_laplacian, like)
    capacitance = constant(domain.capacitance, like)
    below, above = constant(domain.blocked, like, torch.int64)
    # A face's row and column as matrices: index_add would sum in a varying order on a GPU.
    cells = torch.cat([below, above])
    identity = torch.eye(CELLS, dtype=like.dtype, device=like.device)
    rows, columns = identity[cells // CELLS], identity[cells % CELLS]

    def solve(sources: Tensor) -> Tensor:
        return cosines.T @ (cosines @ sources @ cosines.T * inverse) @ cosines

    def project(velocity: Tensor) -> Tensor:
        velocity = velocity * damping
        divergence = (_upper_faces(velocity) - velocity).sum(1)
        empty = solve(divergence).flatten(1)
        flux = (empty[:, above] - empty[:, below]) @ capacitance
        pressure = solve(divergence + rows.T @ (torch.cat([flux, -flux], 1)[..., None] * columns))
        gradient = torch.stack([pressure - pressure.roll(1, 1), pressure - pressure.roll(1, 2)], 1)
        return (velocity - gradient) * passable

    return project


def _upper_faces(velocity: Tensor) -> Tensor:
    u, v = velocity.unbind(1)
    return torch.stack([pad(u[:, 1:], (0, 0, 0, 1)), pad(v[..., 1:], (0, 1))], 1)


def _sample(field: Tensor, shift_x: Tensor, shift_y: Tensor) -> tuple[Tensor, Tensor]:
    """Interpolate bilinearly at shifted points, with zero outside the box. Also return the corner values (4, ...)."""
    width = CELLS + 2 * MARGIN
    own = torch.arange(CELLS, device=field.device) + MARGIN
    whole_x, whole_y = shift_x.detach().floor(), shift_y.detach().floor()
    row = (own[:, None] + whole_x).nan_to_num().clamp(0, width - 2).long()
    column = (own + whole_y).nan_to_num().clamp(0, width - 2).long()
    index = (row * width + column).flatten(2)
    flat = pad(field, (MARGIN,) * 4).flatten(2)
    a, b, c, d = (flat[..., offset:].gather(2, index).view(field.shape) for offset in (0, 1, width, width + 1))
    part_x, part_y = shift_x - whole_x, shift_y - whole_y
    return a.lerp(b, part_y).lerp(c.lerp(d, part_y), part_x), torch.stack([a, b, c, d])
