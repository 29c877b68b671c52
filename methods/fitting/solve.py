"""`solve`: any method as a plain function, for a user's own simulator and data."""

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

VERSION = 2
"""Raising it makes stale the cells of plug-ins that call `solve`."""


@dataclass(frozen=True)
class Result:
    """`x` (n, d) and `loss` (n,) are tensors if the targets were one, and otherwise NumPy arrays.

    So are `success`, `stderr` and `covariance`.
    """

    x: Any
    loss: Any
    """Half the sum of the squared residuals, each divided by its sigma."""
    calls: int
    """How many examples `forward` simulated in `solve`."""
    _fit: Fit = field(repr=False, compare=False)
    _absolute_sigma: bool = field(default=False, repr=False, compare=False)

    @property
    def status(self) -> np.ndarray:
        """(n,) words: converged, at-bound, out-of-calls, stuck or diverged."""
        return self._fit.status.copy()

    @property
    def success(self) -> Any:
        """(n,): whether the status is converged or at-bound. A lower minimum may still lie elsewhere."""
        success = self._fit.success
        return torch.tensor(success, device=self.x.device) if isinstance(self.x, Tensor) else success

    @property
    def covariance(self) -> Any:
        """(n, d, d), as curve_fit's. The first use of this or of `stderr` may call `forward` again."""
        return _like(self.x, self._covariance, self._fit)

    @property
    def stderr(self) -> Any:
        """(n, d): zero for a fixed parameter, and infinite for one that the data do not determine."""
        return _like(self.x, np.sqrt(self._covariance.diagonal(0, 1, 2)), self._fit)

    @cached_property
    def _covariance(self) -> np.ndarray:
        return self._fit.covariance(self._absolute_sigma)

    def predict(self, targets: Any, context: Any = None) -> Any:
        """The trained network's points for new targets, with no simulation and so no refinement."""
        task, posing = self._fit.trained or (None, None)
        if task is None or posing is None or not isinstance(task.network, InverseNetwork | Mixture):
            raise ValueError('only a method that trains a network can predict: solve with method="jpo"')
        new = data_of(targets, context).with_precision(task.low.dtype)
        given, trained = _shapes(new), _shapes(posing.data)
        if given != trained:
            raise ValueError(f"each example must have the shapes that were solved for, {trained}, not {given}")
        if not posing.is_shared or not posing.data.has_samples_of(new):
            raise ValueError("predict needs the same bounds, sigma and gaps in all examples, those solved for included")
        seen = posing.examples(new)
        x = posing.physical(task.network.predict(seen.context, seen.target))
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
    """For each row of `targets`, find the x whose output is closest to it in the least-squares sense.

    `forward(x)`, or `forward(x, context)` where a context is given, maps x (k, d) to k outputs, with
    torch or NumPy. It is called on any selection of the examples, repeats included. `context` is an
    array or a dict of arrays, examples first. Targets may be masked, complex or of different lengths.

    `bounds` has a (low, high) for each parameter, or shape (n, d, 2). An end may be None or infinite,
    and equal ends fix a parameter. A method with the option `confine`, such as `auto`, stays within
    them, while BFGS, and so every refinement, may leave them. `start` is (d,) or (n, d), by default
    the middle. `method` is a name, or a method with options from `methods.get`.

    `sigma`, `absolute_sigma` and `nan_policy` are as in SciPy's curve_fit. `budget` caps the calls per
    example, on average. The work is done on the targets' device and in their precision, unless
    `forward` has only the other one. One RuntimeWarning sums up the fits that failed.
    """
    method = confined(method if isinstance(method, Method) else METHODS.create(METHODS.canonical(str(method)), {}))
    if budget is not None and not (isinstance(budget, int | np.integer) and budget >= 2):
        raise ValueError(f"budget must be a whole number of at least 2, not {budget!r}")
    data = data_of(targets, context, sigma, nan_policy)
    box = box_of(bounds, start, len(data))
    if getattr(method, "confine", False):
        for row, column in np.argwhere((box.start < box.low) | (box.start > box.high))[:1]:
            raise ValueError(f"start lies outside the bounds, first in parameter {column} of example {row}")

    fit = Fit(model_of_function(forward, context, data, box.start), data, box, method, budget)
    fit.run(seed, progress)
    if complaint := fit.complaint():
        warnings.warn(complaint, RuntimeWarning, stacklevel=2)
    return Result(_like(targets, fit.x, fit), _like(targets, fit.loss, fit), fit.model.calls, fit, absolute_sigma)


def _shapes(data: Data) -> dict[str, tuple[int, ...]]:
    context = {f"context {key}": tuple(value.shape[1:]) for key, value in data.context.items()}
    return {"targets": tuple(data.target.shape[1:])} | context


def _like(sample: Any, values: np.ndarray, fit: Fit) -> Any:
    tensor = torch.tensor(values, dtype=fit.model.dtype)
    return tensor.to(sample.device) if isinstance(sample, Tensor) else tensor.numpy()
