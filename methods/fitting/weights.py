"""The meaning of `sigma`, whose shape tells whether it holds standard deviations or a covariance matrix."""

import torch
from torch import Tensor

from methods.fitting.arrays import MaskedValues

Shape = tuple[int, ...]


def broadcast_sigma(sigma: MaskedValues, batch: Shape, sample: Shape) -> MaskedValues:
    """Return a view with the targets' shape, or with one more axis for covariance matrices."""
    values, given = sigma.values, tuple(sigma.values.shape)
    if values.is_complex():
        raise ValueError("sigma must be real: it is the deviation of the real part, and of the imaginary part")
    if sigma.missing is None and _is_covariance(values, batch, sample):
        return MaskedValues(values.expand(*batch, *sample, *sample))
    if given == batch:
        may_be_per_sample = len(sample) >= len(batch) and sample[-len(batch) :] == batch
        if may_be_per_sample and (values != values.flatten()[0]).any():
            raise ValueError(
                f"sigma has {values.numel()} values, which may be one per sample or one per example; "
                "write sigma[None, :] for the first, or sigma[..., None] for the second"
            )
        given += (1,) * len(sample)
    try:
        missing = None if sigma.missing is None else sigma.missing.reshape(given).expand(batch + sample)
        return MaskedValues(values.reshape(given).expand(batch + sample), missing)
    except RuntimeError:
        raise ValueError(
            f"sigma must be one number, or one per example {batch}, per sample {sample} "
            f"or per both {batch + sample}, not shape {given}"
        ) from None


def _is_covariance(sigma: Tensor, batch: Shape, sample: Shape) -> bool:
    if len(sample) != 1 or sigma.shape not in [(*rows, *sample, *sample) for rows in ((), (1,) * len(batch), batch)]:
        return False
    if sigma.ndim > 2:
        return True
    may_be_deviations = sigma.shape in (batch + sample, batch)
    if may_be_deviations and sigma.numel() > 1 and _cholesky(sigma.double()) is not None:
        raise ValueError(
            "sigma may be a covariance matrix or each example's deviations; give it a leading axis of length 1 for "
            "each axis of examples, as in sigma[None], for the first, or write "
            "sigma[..., None] ** 2 * np.eye(len(sigma)) for the second"
        )
    return sigma.numel() > 1 and not may_be_deviations


def _cholesky(covariance: Tensor) -> Tensor | None:
    """Return the Cholesky factors, or None unless all matrices are symmetric and positive definite."""
    factor, failures = torch.linalg.cholesky_ex(covariance)
    symmetric = (covariance - covariance.mT).abs().max() <= 1e-6 * covariance.abs().max()
    regular = (factor.diagonal(0, -2, -1) ** 2 > 1e-14 * covariance.diagonal(0, -2, -1)).all()
    return factor if symmetric and regular and not failures.any() else None


def whitening(covariance: Tensor, missing: Tensor) -> Tensor:
    """Return the inverse Cholesky factors for the samples that are present, with zeros for the others."""
    missing = missing[:1] if (missing == missing[:1]).all() else missing
    both = ~missing[:, :, None] & ~missing[:, None, :]
    identity = torch.eye(missing.shape[1], dtype=torch.float64, device=missing.device)
    largest = covariance.nan_to_num().abs().max()
    factor = _cholesky(torch.where(both, covariance, identity * torch.where(largest > 0, largest, 1)))
    if factor is None:
        raise ValueError("sigma has the shape of a covariance matrix, so it must be symmetric and positive definite")
    return torch.linalg.solve_triangular(factor, identity, upper=False) * both
