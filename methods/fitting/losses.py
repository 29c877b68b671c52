"""The losses other than least squares: SciPy's robust losses, and the Poisson likelihood.

A method sees each as least squares in transformed residuals, half of whose sum of squares is the loss. The verdicts
and the errors see it as iteratively reweighted least squares, whose weights suit a covariance better.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from problems.support.options import unknown

Rho = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]
"""A function of the squared residual z that returns rho(z) and its first two derivatives."""

OUTLIER_SIGMAS = 3.5
"""With a known sigma, a residual beyond this many is taken for an outlier when the errors are computed."""
MIN_POISSON_VARIANCE = 1e-3
"""The weight of an empty bin assumes at least this share of the mean count, so that it stays finite."""
_QUADRATURE = np.concatenate([np.geomspace(1e-11, 0.1, 200, endpoint=False), np.linspace(0.1, 8, 1000)])
_QUADRATURE_WEIGHTS = np.gradient(_QUADRATURE) * np.exp(-(_QUADRATURE**2) / 2) * math.sqrt(2 / math.pi)
"""These nodes and weights give the mean of an even function of a standard normal variable."""


def robust_deviation(residuals: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Estimate the noise's standard deviation, (k,), from the median size of the residuals (k, m) that are present."""
    ordered = np.sort(np.where(present, np.abs(residuals), np.inf), 1)
    middle = np.broadcast_to(present.sum(1) // 2, len(ordered))
    return 1.4826 * ordered[np.arange(len(ordered)), middle]


def _soft_l1(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    root = (1 + z).sqrt()
    return 2 * z / (1 + root), 1 / root, -0.5 / root**3


def _huber(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    root = z.clamp(min=1).sqrt()
    return torch.where(z > 1, 2 * root - 1, z), 1 / root, torch.where(z > 1, -0.5 / root**3, 0)


def _cauchy(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return z.log1p(), 1 / (1 + z), -1 / (1 + z) ** 2


def _arctan(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return z.atan(), 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2


ROBUST_LOSSES: dict[str, Rho] = {"soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy, "arctan": _arctan}
LOSSES = ("linear", *ROBUST_LOSSES, "poisson")


class Moments(NamedTuple):
    """Sums over the samples of k examples, for the variance of an M-estimator. psi is the slope of the loss."""

    samples: np.ndarray
    weight: np.ndarray
    psi_squared: np.ndarray
    psi_slope: np.ndarray
    psi_slope_squared: np.ndarray


class Reweighting(NamedTuple):
    """The weighted least-squares problem that has the gradient of the loss, for outputs of shape (k, m)."""

    root_weights: np.ndarray
    residuals: np.ndarray
    """The working residuals are the slopes of the loss, divided by the roots of the weights."""
    moments: np.ndarray
    """These are the fields of `Moments`, (k, 2, 5): as observed, and as expected if sigma is the noise's."""


@dataclass(frozen=True)
class RobustLoss:
    """The loss f_scale^2 rho((r / f_scale)^2) / 2 of each residual r, as in `scipy.optimize.least_squares`."""

    rho: Rho
    f_scale: float

    def transformed_target(self, target: Tensor) -> Tensor:
        return target

    def residuals(self, output: Tensor, target: Tensor) -> Tensor:
        plain = output - target
        z = (plain.detach() / self.f_scale).square()
        rho, weight, _ = self.rho(z)
        ratio = torch.where(z > 0, rho / z, weight).sqrt()
        return _with_slope(plain.detach() * ratio, weight / ratio, plain)

    def reweighted(self, output: np.ndarray, target: np.ndarray, present: np.ndarray) -> Reweighting:
        plain = output - target
        observed = self._smoothed_terms(plain, robust_deviation(plain, present))
        at_face_value = self._smoothed_terms(np.append(plain, _QUADRATURE)[None], np.ones(1))[:, 0]
        gaussian = at_face_value[:, plain.size :] @ _QUADRATURE_WEIGHTS
        expected = at_face_value[:, : plain.size].reshape(observed.shape)
        expected = np.where(np.abs(plain) > OUTLIER_SIGMAS, expected, gaussian[:, None, None])
        expected[1] = weights = observed[1]
        moments = np.stack([(each * present).sum(2).T for each in (observed, expected)], 1)
        root_weights = np.sqrt(np.maximum(weights, np.finfo(float).tiny))
        return Reweighting(root_weights, self._terms(plain, self.f_scale)[1] * plain / root_weights, moments)

    def _terms(self, plain: np.ndarray, scale: Any) -> np.ndarray:
        """Return what each residual adds to the `Moments` at this f_scale, along a new first axis."""
        z = (plain / scale) ** 2
        _, weight, curvature = (part.numpy() for part in self.rho(torch.from_numpy(z)))
        psi_slope = weight + 2 * z * curvature
        return np.stack([np.ones_like(z), weight, (weight * plain) ** 2, psi_slope, psi_slope**2])

    def _smoothed_terms(self, plain: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        """Return the terms for residuals (k, m) whose noise has this deviation, (k,).

        If f_scale is below the noise, the few residuals that the fit has driven to zero would make up the curvature.
        So the terms are taken at the scale of the noise, and converted by the ratios that hold for normal noise.
        """
        scale = np.fmax(self.f_scale, deviation)[:, None]
        log_scales, *log_means = self._gaussian_means
        slope, square = (
            np.exp(np.interp(np.log(self.f_scale / scale), log_scales, each) - each[-1]) for each in log_means
        )
        return self._terms(plain, scale) * np.stack([np.ones_like(slope), slope, square, slope, slope**2])

    @cached_property
    def _gaussian_means(self) -> np.ndarray:
        """Tabulate the logarithms of f_scale up to 1, and of the means of psi' and psi^2 for standard normal noise."""
        scales = np.geomspace(1e-9, 1, 46)
        _, weight, psi_squared, _, _ = self._terms(_QUADRATURE[None], scales[:, None])
        # By Stein's lemma, the mean of psi' is that of r psi, which does not cancel.
        return np.log([scales, weight * _QUADRATURE**2 @ _QUADRATURE_WEIGHTS, psi_squared @ _QUADRATURE_WEIGHTS])

    def variance(self, moments: np.ndarray, parameters: Any, absolute_sigma: bool) -> np.ndarray:
        """Return the factor of (J^T W J)^-1 in the covariance (Huber, Robust Statistics, 1981, section 7.6)."""
        sums = Moments(*moments[:, int(absolute_sigma)].T)
        mean_slope = sums.psi_slope / sums.samples
        correction = 1 + parameters / sums.samples * (sums.psi_slope_squared / sums.samples / mean_slope**2 - 1)
        degrees_of_freedom = sums.samples if absolute_sigma else sums.samples - parameters
        variance = correction**2 * sums.psi_squared / degrees_of_freedom / mean_slope**2 * sums.weight / sums.samples
        return np.where((degrees_of_freedom > 0) & (mean_slope > 0), variance, np.inf)


@dataclass(frozen=True)
class PoissonLoss:
    """Half the deviance of counts, which is their negative log-likelihood up to a constant."""

    def transformed_target(self, target: Tensor) -> Tensor:
        """Apply the variance-stabilising transform, which has the units of the deviance residuals."""
        return 2 * target.sqrt()

    def residuals(self, output: Tensor, target: Tensor) -> Tensor:
        """Return the deviance residuals. They are NaN where the model predicts a negative count."""
        mean = output.detach()
        mean = torch.where(mean < 0, torch.nan, mean.clamp(min=torch.finfo(mean.dtype).tiny ** 0.5))
        excess = (mean - target) / target
        direct = 2 * (excess - torch.where(excess > -0.5, excess.log1p(), (mean / target).log())) / excess**2
        # Near a zero residual the direct formula cancels, so its Taylor series takes over.
        series = 1 - excess * (2 / 3 - excess * (1 / 2 - excess * (2 / 5 - excess / 3)))
        ratio = torch.where(excess.abs() < torch.finfo(mean.dtype).eps ** (1 / 6), series, direct)
        factor = torch.where(target > 0, ratio / target, 2 / mean).sqrt()
        return _with_slope((mean - target) * factor, 1 / (mean * factor), output)

    def reweighted(self, output: np.ndarray, target: np.ndarray, present: np.ndarray) -> Reweighting:
        """Return the weights of Fisher scoring."""
        floor = MIN_POISSON_VARIANCE * output.sum(1, keepdims=True) / present.sum(1, keepdims=True)
        variance = np.maximum(np.maximum(output, np.where(target > 0, 0, floor)), np.finfo(float).tiny ** 0.5)
        slopes, deviation = (1 - target / variance) * present, np.sqrt(variance)
        return Reweighting(1 / deviation, slopes * deviation, np.zeros((len(output), 2, len(Moments._fields))))

    def variance(self, moments: np.ndarray, parameters: Any, absolute_sigma: bool) -> np.ndarray:
        """Return 1, because the weights are the inverse variances of the counts."""
        return np.ones(len(moments))


Loss = RobustLoss | PoissonLoss


def _with_slope(values: Tensor, slopes: Tensor, argument: Tensor) -> Tensor:
    """Attach known derivatives to values. Autograd would give NaN at a zero residual."""
    return values + slopes * (argument - argument.detach()) if argument.requires_grad else values


@dataclass(frozen=True)
class _UserRho:
    """A loss in SciPy's form, which maps squared residuals (m,) to an array (3, m)."""

    function: Callable[[np.ndarray], Any]

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values = np.asarray(self.function(z.double().cpu().numpy().ravel()), float)
        if values.shape != (3, z.numel()):
            raise ValueError(
                f"loss must map z of shape (m,) to rho and its two derivatives, (3, m), not {values.shape}"
            )
        rho, slope, curvature = torch.tensor(values).to(z).reshape(3, *z.shape)
        return rho, slope, curvature


def loss_of(loss: Any, f_scale: Any) -> Loss | None:
    """Check and convert these arguments of `solve`. None stands for least squares."""
    if not (isinstance(f_scale, Real) and 0 < float(f_scale) < math.inf):
        raise ValueError(f"f_scale must be a positive number, not {f_scale!r}")
    if callable(loss):
        rho = _UserRho(loss)
        values, slopes, _ = rho(torch.tensor([0.0, 1.0]))
        if not (values[0] == 0 and slopes[0] > 0):
            raise ValueError("a loss of your own must be 0 at z = 0, and must rise from there")
        return RobustLoss(rho, float(f_scale))
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(unknown("loss", str(loss), LOSSES))
    if loss in ROBUST_LOSSES:
        return RobustLoss(ROBUST_LOSSES[loss], float(f_scale))
    return PoissonLoss() if loss == "poisson" else None
