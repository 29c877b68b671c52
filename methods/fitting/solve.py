"""`solve`, which offers any method as a plain function of a user's own model and data."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from methods.base import Method
from methods.catalog import METHODS
from methods.fitting.arrays import example_name
from methods.fitting.bounds import box_of
from methods.fitting.conventions import model_of_function
from methods.fitting.dataset import dataset_of
from methods.fitting.fit import confined
from methods.fitting.labels import aligned, aligned_with_bounds
from methods.fitting.losses import loss_of
from methods.fitting.request import Request, Runner, Solution, run_as_one_batch
from methods.fitting.result import Result, result_of
from methods.fitting.shared import shared_of
from methods.fitting.warning import warning_text

VERSION = 4
"""Raising this makes the stored cells of plug-ins that call `solve` stale."""


def solve(
    forward: Callable[..., Any],
    targets: Any,
    bounds: Any,
    context: Any = None,
    start: Any = None,
    method: str | Method = "auto",
    seed: int = 0,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    nan_policy: Literal["raise", "omit"] = "raise",
    budget: int | None = None,
    progress: bool = True,
    loss: str | Callable[[np.ndarray], Any] = "linear",
    f_scale: float = 1.0,
    shared: Sequence[int] | None = None,
    batch_ndim: int = 1,
) -> Result:
    """Fit one model to many examples: for each row of `targets`, find the x with the lowest loss.

    There are n examples, with d parameters each. The work is done on the targets' device, and in float64 unless
    `forward` supports only float32. pandas and xarray arguments are aligned with the targets by their labels.

    Parameters
    ----------
    forward : callable
        The model, `forward(x)`, or `forward(x, context)` if there is a context. It maps x of shape (k, d) to k
        outputs, or one x of shape (d,) to one output, with torch or NumPy. It is called on any selection of the
        examples, repeats included. Without torch, its gradients are finite differences. A point at which it raises an
        error counts as diverged.
    targets : array_like or Tensor, shape (n, ...)
        The observations, with one row for each example. They may be masked, complex, or of different lengths.
    bounds : array_like of shape (d, 2) or (n, d, 2), scipy.optimize.Bounds or None
        A (low, high) pair for each parameter. An end may be None or infinite, and equal ends fix a parameter.
        None means no bounds, and needs a `start`. curve_fit's (lows, highs) become `Bounds(lows, highs)`.
    context : array_like, Tensor or dict of them, optional
        Known inputs of `forward` that differ between examples, each with n rows.
    start : array_like of shape (d,) or (n, d), optional
        The initial guess. The default is the middle of a finite range, and a point near 1 in an open one.
    method : str or Method, default "auto"
        A method's name, or a method with options from `methods.get`. One that has the option `confine`, such as
        `auto`, stays within the bounds unless it was made with `confine=False`. BFGS may leave them, and so may
        every method that it refines.
    seed : int, default 0
        The seed of the method's random choices.
    sigma : float or array_like, optional
        The standard deviation of the noise: one number, one for each sample, one for each example, or an array of
        the targets' shape. For targets of shape (n, m), it may also be a covariance matrix, (m, m) or (n, m, m).
    absolute_sigma : bool, default False
        Whether the standard errors take `sigma` at face value. Otherwise they are scaled to the residuals.
    nan_policy : {"raise", "omit"}, default "raise"
        Whether NaN in the targets, the context or `sigma` is an error, or marks a sample to leave out.
    budget : int, optional
        The most calls per example, on average, including finite differences, retries and verdicts. It is at least 2.
    progress : bool, default True
        Whether work that takes over two seconds shows its progress on standard error.
    loss : {"linear", "soft_l1", "huber", "cauchy", "arctan", "poisson"} or callable, default "linear"
        Least squares, a robust loss as in `scipy.optimize.least_squares`, or the likelihood of counts.
    f_scale : float, default 1
        The residual, in units of `sigma`, at which a robust loss begins to treat a sample as an outlier.
    shared : sequence of int, optional
        The positions of the parameters that have one value for all examples.
    batch_ndim : int, default 1
        The number of leading axes of `targets` that count examples, such as 3 for a volume (x, y, z, samples). They
        take the place of n in the other arguments and in the result.

    Returns
    -------
    Result
        The parameters, losses, verdicts and standard errors.

    Raises
    ------
    ValueError
        If an argument is invalid or ambiguous, or if the output of `forward` does not match the targets.
    KeyboardInterrupt
        On Ctrl-C. Its attribute `result` holds the best points so far.

    Warns
    -----
    RuntimeWarning
        One warning sums up the fits that failed, are not confirmed or left the bounds, and the errors that `forward`
        raised. Another comes at once if `bounds` looks like curve_fit's (lows, highs).

    Examples
    --------
    >>> import numpy as np
    >>> from methods import solve
    >>> t = np.linspace(0, 5, 32)
    >>> def decay(x):
    ...     return x[:, :1] * np.exp(-x[:, 1:] * t)
    >>> curves = decay(np.array([[3.0, 0.5], [7.0, 1.2]]))
    >>> result = solve(decay, curves, bounds=[(0, 10), (0, 2)], progress=False)
    >>> result.x.round(3).tolist()
    [[3.0, 0.5], [7.0, 1.2]]
    >>> result.status.tolist()
    ['converged', 'converged']
    """
    return solve_with(run_as_one_batch, **locals())


def solve_with(
    runner: Runner,
    *,
    forward: Callable[..., Any],
    targets: Any,
    bounds: Any,
    context: Any,
    start: Any,
    method: str | Method,
    seed: int,
    sigma: Any,
    absolute_sigma: bool,
    nan_policy: str,
    budget: int | None,
    progress: bool,
    loss: Any,
    f_scale: float,
    shared: Sequence[int] | None,
    batch_ndim: int,
) -> Result:
    """Check the arguments of `solve`, and fit with this runner. Warnings point at the caller's caller."""
    method = confined(method if isinstance(method, Method) else METHODS.create(METHODS.canonical(str(method)), {}))
    if budget is not None and not (isinstance(budget, int | np.integer) and budget >= 2):
        raise ValueError(f"budget must be a whole number of at least 2, not {budget!r}")
    dataset = dataset_of(targets, context, sigma, nan_policy, loss_of(loss, f_scale), batch_ndim)
    start = aligned(aligned_with_bounds(start, bounds), targets, batch_ndim, "start")
    box = box_of(aligned(bounds, targets, batch_ndim, "bounds"), start, dataset.batch_shape, dataset.samples == 0)
    outside = np.argwhere((box.start < box.low) | (box.start > box.high))
    if len(outside) and getattr(method, "confine", False):
        example, column = example_name(outside[0, 0], dataset.batch_shape), outside[0, 1]
        raise ValueError(f"start lies outside the bounds, first in parameter {column} of example {example}")
    indices, box = shared_of(shared, box)

    model = model_of_function(forward, dataset, box)
    solution = Solution(Request(model, dataset, box, method, seed, budget, absolute_sigma, indices, progress))
    try:
        solution.run(runner)
    except BaseException as error:
        if np.isfinite(solution.outcome.loss[solution.request.rows]).any() or isinstance(error, KeyboardInterrupt):
            error.result = result_of(solution, targets)  # type: ignore[attr-defined]
            error.add_note(
                "The best points so far are in this exception's `result`; at a prompt, sys.last_value.result."
            )
        raise
    if message := warning_text(solution):
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return result_of(solution, targets)
