"""The result of `solve`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from methods.fitting.data import Data
from methods.fitting.dataset import dataset_of
from methods.fitting.fit import Fit
from methods.fitting.request import Solution
from methods.networks.inverse import InverseNetwork
from methods.networks.mixture import Mixture


@dataclass(frozen=True)
class Result:
    """The fits of n examples with d parameters each, as `solve` returns them.

    `x`, `loss`, `success`, `confirmed`, `stderr` and `covariance` are tensors if the targets were a tensor, and
    otherwise NumPy arrays. Their numbers are float32 if the targets or the model are, and otherwise float64. With
    `batch_ndim`, the targets' axes of examples take the place of n in every shape.

    Attributes
    ----------
    x : ndarray or Tensor, shape (n, d)
        The best parameters found.
    loss : ndarray or Tensor, shape (n,)
        Half the sum of the squared residuals, each divided by its sigma. For a robust loss it is SciPy's `cost`, and
        for the Poisson likelihood it is half the deviance.
    calls : int
        The simulations that `solve` made, where one example simulated once counts as one.
    """

    x: Any
    loss: Any
    calls: int
    _solution: Solution = field(repr=False, compare=False)

    @property
    def status(self) -> np.ndarray:
        """The verdict on each fit, as a NumPy array of n strings.

        `converged` is a local minimum, and `at-bound` is one with a parameter on a bound. `out-of-calls` means that
        the calls ran out first, `stuck` that the method stopped elsewhere or on a plateau, and `diverged` that the
        model was not finite at any point tried.
        """
        return self._solution.outcome.status.reshape(self._solution.request.dataset.batch_shape).copy()

    @property
    def success(self) -> Any:
        """Whether each status is `converged` or `at-bound`, shape (n,). A lower minimum may still lie elsewhere."""
        return _like(self.x, self._solution.outcome.success, self._solution)

    @property
    def confirmed(self) -> Any:
        """Whether there is evidence that no lower minimum exists, shape (n,). Only a success can be confirmed.

        The evidence is an exact fit, a residual that passes as noise, or descents from far apart that reach the same
        loss. It is no proof, and a right fit may lack it.
        """
        return _like(self.x, self._solution.outcome.confirmed, self._solution)

    @property
    def covariance(self) -> Any:
        """The covariance of each row of `x`, shape (n, d, d), as `scipy.optimize.curve_fit` computes it.

        For a robust loss it is Huber's, and for the Poisson likelihood the inverse of the Fisher information. With
        shared parameters, it is each example's block of the covariance of the joint fit.

        The first use of this or of `stderr` may call `forward` again, outside the budget.

        Raises
        ------
        ValueError
            If `forward` no longer gives the outputs that it gave during the fit.
        """
        return _like(self.x, self._solution.covariance(), self._solution)

    @property
    def stderr(self) -> Any:
        """The standard errors of `x`, shape (n, d), which are the roots of the diagonal of `covariance`.

        The error is zero for a fixed parameter, and infinite for one that the data do not determine.
        """
        return _like(self.x, np.sqrt(self._solution.covariance().diagonal(0, 1, 2)), self._solution)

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
            If the method trained no network, if the fit had `jobs` or `shared`, if the shapes differ from those
            solved for, or if the examples differ in their bounds, sigma or missing samples.
        """
        request, whole = self._solution.request, self._solution.whole
        if whole is None or not isinstance(whole.fit, Fit):
            raise ValueError("predict needs one network for all examples, so it cannot follow `jobs` or `shared`")
        task, scaled = whole.fit.trained or (None, None)
        if task is None or scaled is None or not isinstance(task.network, InverseNetwork | Mixture):
            raise ValueError('only a method that trains a network can predict: solve with method="jpo"')
        dataset = dataset_of(targets, context, loss=request.dataset.loss, batch_ndim=len(request.dataset.batch_shape))
        new = dataset.data(np.arange(len(dataset))).with_precision(request.model.dtype, request.model.input_dtype)
        given, trained = _shapes(new), _shapes(scaled.data)
        if given != trained:
            raise ValueError(f"each example must have the shapes that were solved for, {trained}, not {given}")
        if scaled.per_example or not scaled.data.has_samples_of(new):
            raise ValueError("predict needs the same bounds, sigma and gaps in all examples, those solved for included")
        examples = scaled.examples(new)
        x = scaled.to_physical(task.network.predict(examples.context, examples.target))
        x = x.to(request.result_dtype).reshape(*dataset.batch_shape, -1)
        return x if isinstance(targets, Tensor) else x.cpu().numpy()


def result_of(solution: Solution, targets: Any) -> Result:
    outcome = solution.outcome
    return Result(_like(targets, outcome.x, solution), _like(targets, outcome.loss, solution), outcome.calls, solution)


def _shapes(data: Data) -> dict[str, tuple[int, ...]]:
    context = {f"context {key}": tuple(value.shape[1:]) for key, value in data.context.items()}
    return {"targets": tuple(data.target.shape[1:])} | context


def _like(sample: Any, values: np.ndarray, solution: Solution) -> Any:
    """Copy values with a row for each example to the shape and precision of the results, as a tensor if `sample` is."""
    request = solution.request
    tensor = torch.tensor(values, dtype=torch.bool if values.dtype == bool else request.result_dtype)
    tensor = tensor.reshape(*request.dataset.batch_shape, *values.shape[1:])
    return tensor.to(sample.device) if isinstance(sample, Tensor) else tensor.numpy()
