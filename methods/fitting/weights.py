"""What the shape of `sigma` means: deviations per sample, per example or both, or a covariance matrix."""

import torch
from torch import Tensor

from methods.fitting.arrays import Numbers, first_row


def weight_of(numbers: Numbers, absent: Tensor, omit: bool) -> Tensor:
    """`Data.weight`. `absent` has the targets' shape; with `omit`, so is a sample whose sigma is NaN."""
    if numbers.values.is_complex():
        raise ValueError("sigma must be real: it is the deviation of the real part, and of the imaginary part")
    values = numbers.values.to(absent.device, torch.float64)
    if numbers.absent is None and _is_covariance(values, absent.shape):
        return _whitening(values, absent)
    if numbers.absent is not None:
        values = values.masked_fill(numbers.absent.to(absent.device), torch.inf)
    values = _spread_over(values, absent.shape)
    absent = absent | (values.isnan() & omit)
    if (broken := ~(absent | (values > 0))).any():
        raise ValueError(f"sigma must be positive, but row {first_row(broken)} has {float(values[broken][0])}")
    return torch.where(absent, 0, 1 / values)


def _spread_over(sigma: Tensor, shape: torch.Size) -> Tensor:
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
    if sigma.shape == shape and sigma.numel() > 1 and _factor(sigma) is not None:
        raise ValueError(
            "sigma may be a covariance matrix or each example's deviations; write sigma[None] for the first, "
            "or sigma[:, :, None] ** 2 * np.eye(len(sigma)) for the second"
        )
    return sigma.numel() > 1 and sigma.shape != shape


def _factor(covariance: Tensor) -> Tensor | None:
    """Cholesky's, of symmetric and positive definite matrices."""
    factor, flaws = torch.linalg.cholesky_ex(covariance)
    symmetric = (covariance - covariance.mT).abs().max() <= 1e-6 * covariance.abs().max()
    regular = (factor.diagonal(0, -2, -1) ** 2 > 1e-14 * covariance.diagonal(0, -2, -1)).all()
    return factor if symmetric and regular and not flaws.any() else None


def _whitening(covariance: Tensor, absent: Tensor) -> Tensor:
    """The inverse of the Cholesky factor of the samples that are present."""
    present = ~(absent[:1] if (absent == absent[:1]).all() else absent)
    both = present[:, :, None] & present[:, None, :]
    identity = torch.eye(absent.shape[1], dtype=torch.float64, device=absent.device)
    factor = _factor(torch.where(both, covariance, identity * covariance.nan_to_num().abs().max()))
    if factor is None:
        raise ValueError("sigma has the shape of a covariance matrix, so it must be symmetric and positive definite")
    return torch.linalg.solve_triangular(factor, identity, upper=False) * both
