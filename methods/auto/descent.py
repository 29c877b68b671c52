"""Many local searches at once: damped quasi-Newton steps within a trust radius.

For least squares, the curvature is measured afresh (Gauss-Newton, d calls) while the loss falls
quickly, and updated by BFGS (no call) otherwise, after Fletcher and Xu (1987). So a descent converges
quadratically where the data can be fitted exactly, and superlinearly where they cannot.
"""

from typing import NamedTuple

import numpy as np

from methods.auto.space import Landscape
from methods.machinery.meter import to_numpy

FIRST_RADIUS = 0.05
"""In the unit cube: short enough to stay in the basin, and doubled while the model holds."""
QUICK_FALL = 0.2
"""A step that removes this share of the loss suggests that Gauss-Newton's model holds."""
LAP = 5
"""After this many steps, a descent that is too slow to catch up with its example's best is given up."""


class Ends(NamedTuple):
    u: np.ndarray
    loss: np.ndarray
    moved: np.ndarray


def descend(
    landscape: Landscape, u: np.ndarray, index: np.ndarray, *, margin: float, tolerance: float, steps: int
) -> Ends:
    """From each row of u, on example index[row], until a step promises under `tolerance` of the loss."""
    u, (rows, d) = u.copy(), u.shape
    loss, gradient = landscape.loss_and_gradient(u, index)
    first_loss, lap_loss, radius = loss.copy(), loss.copy(), np.full(rows, FIRST_RADIUS)
    curvature = np.eye(d) * (np.linalg.norm(gradient, axis=1) / FIRST_RADIUS)[:, None, None]
    live = np.flatnonzero(gradient.any(1) & np.isfinite(curvature).all((1, 2)))
    outdated, age = np.ones(rows, dtype=bool), np.zeros(rows)

    for count in range(1, steps + 1):
        measure = live[outdated[live]]
        if landscape.task.least_squares and len(measure):
            curvature[measure], age[measure] = landscape.gauss_newton(u[measure], index[measure]), 0
        step = _step(u[live], gradient[live], curvature[live], radius[live], margin)
        promised = -_dot(step, gradient[live] + _times(curvature[live], step) / 2)
        length = np.linalg.norm(step, axis=1)
        going = (np.abs(promised) > tolerance * np.abs(loss[live])) & (length > landscape.eps / 2)
        live, step, promised, length = live[going], step[going], promised[going], length[going]
        if not len(live):
            break

        new_loss, new_gradient = landscape.loss_and_gradient(u[live] + step, index[live])
        gain = loss[live] - new_loss
        quality = gain / np.abs(promised)
        radius[live] = np.select(
            [~(quality > 0.25), quality > 0.75],
            [length / 3, np.maximum(radius[live], 2 * length)],
            radius[live],
        )
        curvature[live] = _updated(curvature[live], step, new_gradient - gradient[live], np.isfinite(new_loss))
        age[live] += 1
        quick = gain > QUICK_FALL * np.abs(loss[live])
        outdated[live] = (quick & (age[live] >= d / 2)) | (age[live] >= 3 * d)
        taken = gain > 0
        moved = live[taken]
        u[moved], loss[moved], gradient[moved] = u[moved] + step[taken], new_loss[taken], new_gradient[taken]

        if count % (LAP + d) == 0:
            behind = loss - to_numpy(landscape.task.best_loss)[index]
            live = live[(behind <= 20 * (lap_loss - loss))[live]]
            lap_loss = loss.copy()
    return Ends(u, loss, loss < first_loss)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ki,ki->k", a, b)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("kij,kj->ki", matrices, vectors)


def _step(u: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, radius: np.ndarray, margin: float) -> np.ndarray:
    """About the quadratic model's lowest point within the radius, and within `margin` of the cube."""
    edge = 0.5 + margin - 1e-15  # a clipped step lands on the edge only to rounding
    free = (np.abs(u - 0.5) < edge) | ((u - 0.5) * gradient > 0)
    gradient, curvature = gradient * free, curvature * free[:, :, None] * free[:, None, :]
    unit = np.maximum(np.abs(curvature).max((1, 2), initial=0), np.abs(gradient).max(1, initial=1e-300))
    stiffness, axes = np.linalg.eigh(curvature / unit[:, None, None])
    stiffness = np.maximum(stiffness, 1e-16)
    pull = _times(axes.swapaxes(1, 2), gradient / unit[:, None])
    damping = np.linalg.norm(pull, axis=1) / 4  # or noise would steer along directions that change nothing
    for _ in range(8):  # Newton's method on 1 / length, which approaches the radius from outside
        along = pull / (stiffness + damping[:, None])
        length = np.linalg.norm(along, axis=1)
        rate = _dot(along, along / (stiffness + damping[:, None]))
        damping += np.where(length > radius, (length / radius - 1) * length**2 / rate, 0)
    step = -_times(axes, pull / (stiffness + damping[:, None]))
    return step.clip(-margin - u, 1 + margin - u)


def _updated(curvature: np.ndarray, step: np.ndarray, change: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The BFGS update, with Powell's damping to keep it positive."""
    expected = _times(curvature, step)
    modelled, seen = _dot(step, expected), _dot(step, change)
    trust = np.where(seen < 0.2 * modelled, 0.8 * modelled / (modelled - seen), 1)[:, None]
    change = trust * change + (1 - trust) * expected
    gained, lost = change / np.sqrt(_dot(step, change))[:, None], expected / np.sqrt(modelled)[:, None]
    new = curvature + gained[:, :, None] * gained[:, None] - lost[:, :, None] * lost[:, None]
    return np.where((usable & np.isfinite(new).all((1, 2)))[:, None, None], new, curvature)
