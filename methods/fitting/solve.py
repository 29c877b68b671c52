"""`solve`, which offers any method as a plain function of a user's own model and data, and its result."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from methods.base import Method
from methods.catalog import METHODS
from methods.fitting.bounds import box_of
from methods.fitting.data import Data, data_of
from methods.fitting.fit import Fit, confined
from methods.fitting.model import model_of_function
from methods.networks.inverse import InverseNetwork
from methods.networks.mixture import Mixture

VERSION = 3
"""Raising this makes the stored cells of plug-ins that call `solve` stale."""


@dataclass(frozen=True)
class Result:
    """The fits of n examples with d parameters each, as `solve` returns them.

    `x`, `loss`, `success`, `stderr` and `covariance` are tensors if the targets were a tensor, and otherwise NumPy
    arrays. Their numbers are float32 if the targets or the model are, and otherwise float64.

    Attributes
    ----------
    x : ndarray or Tensor, shape (n, d)
        The best parameters found.
    loss : ndarray or Tensor, shape (n,)
        Half the sum of the squared residuals, each divided by its sigma.
    calls : int
        The simulations that `solve` made, where one example simulated once counts as one.
    """

    x: Any
    loss: Any
    calls: int
    _fit: Fit = field(repr=False, compare=False)
    _absolute_sigma: bool = field(default=False, repr=False, compare=False)

    @property
    def status(self) -> np.ndarray:
        """The verdict on each fit, as a NumPy array of n strings.

        `converged` is a local minimum, and `at-bound` is one with a parameter on a bound. `out-of-calls` means that
        the calls ran out first, `stuck` that the method stopped elsewhere or on a plateau, and `diverged` that the
        model was not finite at any point tried.
        """
        return self._fit.status.copy()

    @property
    def success(self) -> Any:
        """Whether each status is `converged` or `at-bound`, shape (n,). A lower minimum may still lie elsewhere."""
        success = self._fit.success
        return torch.tensor(success, device=self.x.device) if isinstance(self.x, Tensor) else success

    @property
    def covariance(self) -> Any:
        """The covariance of each row of `x`, shape (n, d, d), as `scipy.optimize.curve_fit` computes it.

        The first use of this or of `stderr` may call `forward` again, outside the budget.

        Raises
        ------
        ValueError
            If `forward` no longer gives the outputs that it gave during the fit.
        """
        return _like(self.x, self._covariance, self._fit)

    @property
    def stderr(self) -> Any:
        """The standard errors of `x`, shape (n, d), which are the roots of the diagonal of `covariance`.

        The error is zero for a fixed parameter, and infinite for one that the data do not determine.
        """
        return _like(self.x, np.sqrt(self._covariance.diagonal(0, 1, 2)), self._fit)

    @cached_property
    def _covariance(self) -> np.ndarray:
        return self._fit.covariance(self._absolute_sigma)

    def predict(self, targets: Any, context: Any = None) -> Any:
        """Estimate the parameters of new targets with the network that the method trained.

        Nothing is simulated, so the estimates are not refined.

        Parameters
        ----------
        targets : array_like or Tensor, shape (k, ...)
            The new targets, each with the shape of those that were solved for.
        context : array_like, Tensor or dict of them, optional
            Their context, in the form that `solve` was given.

        Returns
        -------
        ndarray or Tensor, shape (k, d)
            The estimates, as a tensor if `targets` is one.

        Raises
        ------
        ValueError
            If the method trained no network, if the shapes differ from those solved for, or if the examples
            differ in their bounds, sigma or missing samples.
        """
        task, scaled = self._fit.trained or (None, None)
        if task is None or scaled is None or not isinstance(task.network, InverseNetwork | Mixture):
            raise ValueError('only a method that trains a network can predict: solve with method="jpo"')
        new = data_of(targets, context).with_precision(task.low.dtype)
        given, trained = _shapes(new), _shapes(scaled.data)
        if given != trained:
            raise ValueError(f"each example must have the shapes that were solved for, {trained}, not {given}")
        if scaled.per_example or not scaled.data.has_samples_of(new):
            raise ValueError("predict needs the same bounds, sigma and gaps in all examples, those solved for included")
        examples = scaled.examples(new)
        x = scaled.to_physical(task.network.predict(examples.context, examples.target))
        return x if isinstance(targets, Tensor) else x.cpu().numpy()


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
) -> Result:
    """Fit one model to many examples: for each row of `targets`, find the x with the least squared residual.

    There are n examples, with d parameters each. The work is done on the targets' device, and in their precision
    unless `forward` supports only the other one.

    Parameters
    ----------
    forward : callable
        The model, `forward(x)`, or `forward(x, context)` if there is a context. It maps x of shape (k, d) to k
        outputs, or one x of shape (d,) to one output, with torch or NumPy. It is called on any selection of the
        examples, repeats included. Without torch, its gradients are finite differences.
    targets : array_like or Tensor, shape (n, ...)
        The observations, with one row for each example. They may be masked, complex, or of different lengths.
    bounds : array_like of shape (d, 2) or (n, d, 2), scipy.optimize.Bounds or None
        A (low, high) pair for each parameter. An end may be None or infinite, and equal ends fix a parameter.
        None means no bounds, and needs a `start`.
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

    Returns
    -------
    Result
        The parameters, losses, verdicts and standard errors.

    Raises
    ------
    ValueError
        If an argument is invalid or ambiguous, or if the output of `forward` does not match the targets.

    Warns
    -----
    RuntimeWarning
        One warning sums up the fits that failed or left the bounds.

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
    method = confined(method if isinstance(method, Method) else METHODS.create(METHODS.canonical(str(method)), {}))
    if budget is not None and not (isinstance(budget, int | np.integer) and budget >= 2):
        raise ValueError(f"budget must be a whole number of at least 2, not {budget!r}")
    data = data_of(targets, context, sigma, nan_policy)
    box = box_of(bounds, start, len(data))
    outside = np.argwhere((box.start < box.low) | (box.start > box.high))
    if len(outside) and getattr(method, "confine", False):
        row, column = outside[0]
        raise ValueError(f"start lies outside the bounds, first in parameter {column} of example {row}")

    fit = Fit(model_of_function(forward, context, data, box.start), data, box, method, budget)
    fit.run(seed, progress)
    if message := fit.complaint():
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return Result(_like(targets, fit.x, fit), _like(targets, fit.loss, fit), fit.model.calls, fit, absolute_sigma)


def _shapes(data: Data) -> dict[str, tuple[int, ...]]:
    context = {f"context {key}": tuple(value.shape[1:]) for key, value in data.context.items()}
    return {"targets": tuple(data.target.shape[1:])} | context


def _like(sample: Any, values: np.ndarray, fit: Fit) -> Any:
    """Return the values in the model's precision, as a tensor if `sample` is one and otherwise as an array."""
    tensor = torch.tensor(values, dtype=fit.model.dtype)
    return tensor.to(sample.device) if isinstance(sample, Tensor) else tensor.numpy()
