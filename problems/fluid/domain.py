"""The box, its obstacles, and the constants of the direct pressure solve.

A staggered velocity has the shape (n, 2, 64, 64): component c of cell (i, j) lies on that cell's lower face
along axis c. So u[0, :] and v[:, 0] lie on walls, as do the upper faces that are not stored.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

EXTENT = 100.0
CELLS = 64
SPACING = EXTENT / CELLS
CENTRES = (np.arange(CELLS) + 0.5) * SPACING
FACES = np.arange(CELLS) * SPACING

Disc = tuple[float, float, float]  # x, y, radius
Box = tuple[float, float, float, float]  # left, right, bottom, top


@dataclass(frozen=True, eq=False)
class Domain:
    """The tables of the pressure projection, in float64 and with the cell as the unit of length.

    The capacitance matrix maps the pressure jumps that an empty box would have over the m blocked faces, which lie
    between fluid and obstacle, to the fluxes that cancel the flow through them.
    """

    passable: np.ndarray  # (2, 64, 64): 1 on faces between two cells of fluid, otherwise 0
    damping: np.ndarray  # (2, 64, 64): the fraction of a face's velocity that enters a projection
    cosines: np.ndarray  # (mode, cell): the orthonormal eigenvectors of the second difference between two walls
    eigenvalues: np.ndarray  # (mode,)
    inverse_laplacian: np.ndarray  # (mode, mode), with 0 for the constant mode
    blocked: np.ndarray  # (2, m): the flat indices of the cells below and above each blocked face
    capacitance: np.ndarray  # (m, m)


def solid_cells(discs: tuple[Disc, ...], boxes: tuple[Box, ...]) -> np.ndarray:
    """Return a mask (64, 64) of the cells whose centre lies in an obstacle."""
    return _distances(discs, boxes, CENTRES, CENTRES).min(0, initial=np.inf) <= 0


@lru_cache(maxsize=8)
def build_domain(discs: tuple[Disc, ...], boxes: tuple[Box, ...]) -> Domain:
    solid = solid_cells(discs, boxes)
    passable = np.zeros((2, CELLS, CELLS))
    passable[0, 1:] = ~(solid[1:] | solid[:-1])
    passable[1, :, 1:] = ~(solid[:, 1:] | solid[:, :-1])
    # PhiFlow's soft mask: each obstacle slows the faces within half a cell's diagonal of its surface.
    distances = np.stack([_distances(discs, boxes, *at) for at in ((FACES, CENTRES), (CENTRES, FACES))])
    softness = np.clip(distances / (SPACING / np.sqrt(2)), 0, 1).prod(1)

    modes = np.arange(CELLS)
    cosines = np.sqrt(2 / CELLS) * np.cos(np.pi * np.outer(modes, modes + 0.5) / CELLS)
    cosines[0] /= np.sqrt(2)
    eigenvalues = -4 * np.sin(np.pi * modes / (2 * CELLS)) ** 2
    laplacian = eigenvalues[:, None] + eigenvalues
    laplacian[0, 0] = np.inf

    cells = np.arange(CELLS * CELLS).reshape(CELLS, CELLS)
    across_x, across_y = cells[1:][solid[1:] != solid[:-1]], cells[:, 1:][solid[:, 1:] != solid[:, :-1]]
    blocked = np.stack([np.r_[across_x - CELLS, across_y - 1], np.r_[across_x, across_y]])
    rows, columns = np.divmod(blocked, CELLS)
    below, above = cosines.T[rows][..., None] * cosines.T[columns][..., None, :]
    jumps = (above - below).reshape(-1, CELLS * CELLS)
    response = np.eye(len(jumps)) + (jumps / laplacian.ravel()) @ jumps.T
    # Singular once per obstacle, because the net flux through a closed curve is zero already.
    capacitance = np.linalg.pinv(response, rcond=1e-9, hermitian=True)
    return Domain(passable, passable * softness, cosines, eigenvalues, 1 / laplacian, blocked, capacitance)


def _distances(discs: tuple[Disc, ...], boxes: tuple[Box, ...], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return signed distances (obstacle, x, y). Those to a box are in the maximum norm, as in PhiFlow."""
    x = x[:, None]
    distances = [np.hypot(x - at_x, y - at_y) - radius for at_x, at_y, radius in discs]
    for left, right, bottom, top in boxes:
        distances.append(np.maximum(np.maximum(left - x, x - right), np.maximum(bottom - y, y - top)))
    return np.array(distances).reshape(-1, CELLS, CELLS)
