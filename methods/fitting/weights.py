"""Weights from `sigma`, whose shape tells whether it holds standard deviations or a covariance matrix."""

import torch
from torch import Tensor

from methods.fitting.arrays import MaskedValues, first_row


def weight_of(sigma: MaskedValues, missing: Tensor, omit: bool) -> Tensor:
    """Return `Data.weight`. `missing` has the targets' shape. With `omit`, a sample whose sigma is NaN is left out."""
    if sigma.values.is_complex():
        raise ValueError("sigma must be real: it is the deviation of the real part, and of the imaginary part")
    values = sigma.values.to(missing.device, torch.float64)
    if sigma.missing is None and _is_covariance(values, missing.shape):
        return _whitening(values, missing)
    if sigma.missing is not None:
        values = values.masked_fill(sigma.missing.to(missing.device), torch.inf)
    values = _broadcast(values, missing.shape)
    missing = missing | (values.isnan() & omit)
    if (invalid := ~(missing | (values > 0))).any():
        raise ValueError(f"sigma must be positive, but row {first_row(invalid)} has {float(values[invalid][0])}")
    return torch.where(missing, 0, 1 / values)


def _broadcast(sigma: Tensor, shape: torch.Size) -> Tensor:
    if sigma.shape == shape[:1]:
        if len(shape) > 1 and shape[0] == shape[-1] and (sigma != sigma[0]).any():
            raise ValueError(
                f"sigma has {shape[0]} values, which may be one per sample or one per example; "
                "write sigma[None, :] for the first, or sigma[:, None] for the second"
            )
        sigma = sigma.reshape(-1, *[1] * (len(shape) - 1))
    try:
        return sigma.expand(shape)
    except RuntimeError:
        raise ValueError(
            f"sigma must be one number, or one per example {tuple(shape[:1])}, per sample {tuple(shape[1:])} "
            f"or per both {tuple(shape)}, not shape {tuple(sigma.shape)}"
        ) from None


def _is_covariance(sigma: Tensor, shape: torch.Size) -> bool:
    if len(shape) != 2 or sigma.shape not in [(*rows, shape[1], shape[1]) for rows in ((), (1,), shape[:1])]:
        return False
    if sigma.ndim == 3:
        return True
    if sigma.shape == shape and sigma.numel() > 1 and _cholesky(sigma) is not None:
        raise ValueError(
            "sigma may be a covariance matrix or each example's deviations; write sigma[None] for the first, "
            "or sigma[:, :, None] ** 2 * np.eye(len(sigma)) for the second"
        )
    return sigma.numel() > 1 and sigma.shape != shape


def _cholesky(covariance: Tensor) -> Tensor | None:
    """Return the Cholesky factors, or None unless all matrices are symmetric and positive definite."""
    factor, failures = torch.linalg.cholesky_ex(covariance)
    symmetric = (covariance - covariance.mT).abs().max() <= 1e-6 * covariance.abs().max()
    regular = (factor.diagonal(0, -2, -1) ** 2 > 1e-14 * covariance.diagonal(0, -2, -1)).all()
    return factor if symmetric and regular and not failures.any() else None


def _whitening(covariance: Tensor, missing: Tensor) -> Tensor:
    """Return the inverse Cholesky factor for the samples that are present, with zeros for the others."""
    present = ~(missing[:1] if (missing == missing[:1]).all() else missing)
    both = present[:, :, None] & present[:, None, :]
    identity = torch.eye(missing.shape[1], dtype=torch.float64, device=missing.device)
    factor = _cholesky(torch.where(both, covariance, identity * covariance.nan_to_num().abs().max()))
    if factor is None:
        raise ValueError("sigma has the shape of a covariance matrix, so it must be symmetric and positive definite")
    return torch.linalg.solve_triangular(factor, identity, upper=False) * both
