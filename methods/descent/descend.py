"""`descend`, which offers the batched descent to the authors of methods."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from methods.descent.scaled_task import ScaledTask
from methods.machinery.meter import OutOfCalls
from methods.task import Task, meter_of


@dataclass(frozen=True)
class DescentResult:
    """Where the descents of `descend` ended, with one row for each start.

    Both tensors have the device and the precision of `task.start`.

    Attributes
    ----------
    x : Tensor, shape (k, d)
        The last point that each descent accepted.
    loss : Tensor, shape (k,)
        The loss at that point. It is infinite if the simulation diverges at the start, or if the calls ran out
        before the descent began.
    """

    x: Tensor
    loss: Tensor


def descend(
    task: Task, starts: Tensor | ArrayLike, index: Tensor | ArrayLike | None = None, steps: int | None = None
) -> DescentResult:
    """Run many local descents as one batch, from row k of `starts` on example `index[k]`.

    This is the trust-region method of `auto` and `gauss-newton`. It uses the Gauss-Newton matrix for least squares,
    and BFGS updates for any other loss. It stays between `task.low` and `task.high`, and moves a start that lies
    outside them to the nearest point within. Every simulation counts as a call, and updates `task.best_x`.

    If the budget or an enclosing `task.limit` runs out, the points reached so far are returned. If no call is left
    to begin with, the method or the `task.limit` block ends, as it does on `task.loss`. So a loop over `descend`
    always stops at the budget.

    Parameters
    ----------
    task : Task
        The task whose loss is minimised.
    starts : Tensor or array_like, shape (k, d)
        The starting points, in the problem's own units.
    index : Tensor or array_like of int, shape (k,), optional
        The example of each start. An example may appear any number of times. By default row k belongs to example k,
        so that there must be `task.n` starts.
    steps : int, optional
        The most steps of each descent. A step costs one call, and d + 1 more if it computes a Gauss-Newton matrix.
        By default a descent goes on to the simulator's precision, for at most max(5000, 200 d) steps.

    Returns
    -------
    DescentResult
        The end points `x`, shape (k, d), and their losses `loss`, shape (k,).

    Raises
    ------
    ValueError
        If the shapes do not match, a start is not finite, `index` names no example, or `steps` is less than 1.

    Examples
    --------
    Descend from two starts on each of two examples:

    >>> import problems
    >>> from methods import Task, descend
    >>> arm = problems.get("robotic-arm")
    >>> task = Task(arm, arm.sample(2, seed=100))
    >>> starts = [[0.1, 0.2, 0.3, 0.4], [-0.1, -0.2, -0.3, -0.4]]
    >>> ends = descend(task, starts + starts, index=[0, 0, 1, 1])
    >>> tuple(ends.x.shape), bool((task.best_loss < 1e-12).all())
    ((4, 4), True)
    """
    examples = np.arange(task.n) if index is None else _checked_index(index, task.n)
    x = _array(starts, "starts", np.float64)
    if x.shape != (len(examples), task.d):
        wanted = "each example" if index is None else "each entry of the index"
        raise ValueError(f"starts must have shape ({len(examples)}, {task.d}), a row for {wanted}, not {x.shape}")
    if not np.isfinite(x).all():
        raise ValueError(f"starts holds NaN or infinity, first in row {np.argwhere(~np.isfinite(x))[0, 0]}")
    if steps is not None and not (isinstance(steps, int | np.integer) and steps >= 1):
        raise ValueError(f"steps must be a whole number of at least 1, not {steps!r}")
    if len(x) and task.calls_left < 1:
        raise OutOfCalls

    # This import loads compiled kernels. `import methods` should not wait for them, and no method is timed for them.
    with meter_of(task).clock.paused():
        from methods.descent.trust_region import converge

    with np.errstate(all="ignore"):
        scaled = ScaledTask(task, confined=True)
        ends = converge(scaled, scaled.to_unit(x), examples, steps, allow_unfinished=True)
        return DescentResult(*(torch.from_numpy(part).to(task.low) for part in (scaled.to_physical(ends.u), ends.loss)))


def _checked_index(index: Tensor | ArrayLike, n: int) -> np.ndarray:
    examples = _array(index, "index")
    if examples.ndim != 1 or (len(examples) and examples.dtype.kind not in "iu"):
        raise ValueError(f"index must be a list of whole numbers, not {examples.dtype} of shape {examples.shape}")
    if (invalid := (examples < 0) | (examples >= n)).any():
        raise ValueError(f"index holds {examples[invalid][0]}, but the examples are 0 to {n - 1}")
    return examples.astype(np.intp)


def _array(given: Tensor | ArrayLike, name: str, dtype: type | None = None) -> np.ndarray:
    def on_host(values: object) -> object:
        return values.numpy(force=True) if isinstance(values, Tensor) else values

    try:
        return np.asarray([on_host(row) for row in given] if isinstance(given, list | tuple) else on_host(given), dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
