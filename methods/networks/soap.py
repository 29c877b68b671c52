"""One-sided SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient covariance.

Observations of a smooth simulator are strongly correlated, and so are a network's activations. The rotation undoes
that, so the network learns the fine features as soon as the coarse ones.
"""

import math

import torch
from torch import Tensor, nn

from methods.networks.training_data import adam

BETAS = 0.9, 0.99
COVARIANCE_DECAY, COVARIANCE_INTERVAL = 0.95, 4
"""The covariance is a moving average, to which every fourth step contributes."""
BASIS_INTERVAL = 40
"""The eigenbasis is computed again after this many steps."""
MAX_ROTATED_INPUTS = 1024
"""A matrix with more columns is left to plain Adam, because its eigenbasis would take too long."""


class Soap:
    """An optimiser for all parameters of a network. Biases and gains get plain Adam, and no weight decay."""

    def __init__(self, network: nn.Module, weight_decay: float) -> None:
        self._adam, self._steps = adam(network, 0.0), 0
        weights = [each for each in network.parameters() if each.ndim == 2 and each.shape[1] <= MAX_ROTATED_INPUTS]
        self._matrices = [_RotatedMoments(each, weight_decay) for each in weights]

    def step(self, loss: Tensor, learning_rate: float) -> None:
        self._adam.zero_grad()
        loss.backward()
        self._steps += 1
        for matrix in self._matrices:
            matrix.step(self._steps, learning_rate)
        self._adam.param_groups[0]["lr"] = learning_rate
        self._adam.step()


class _RotatedMoments:
    def __init__(self, weight: Tensor, weight_decay: float) -> None:
        self._weight_decay = weight_decay
        self._weight, self._mean, self._square = weight, torch.zeros_like(weight), torch.zeros_like(weight)
        self._basis = torch.eye(weight.shape[1]).to(weight)
        self._covariance = torch.zeros_like(self._basis)

    @torch.no_grad()
    def step(self, count: int, learning_rate: float) -> None:
        """Take step number `count`. The gradient is then removed, so that Adam passes over this matrix."""
        assert self._weight.grad is not None
        gradient, self._weight.grad = self._weight.grad.nan_to_num_(0, 0, 0), None
        if count % COVARIANCE_INTERVAL == 1:
            self._covariance.addmm_(gradient.T, gradient, beta=COVARIANCE_DECAY)
        if count % BASIS_INTERVAL == 1:
            self._change_basis()
        rotated = gradient @ self._basis
        self._mean.lerp_(rotated, 1 - BETAS[0])
        self._square.mul_(BETAS[1]).addcmul_(rotated, rotated, value=1 - BETAS[1])
        rate = learning_rate * math.sqrt(1 - BETAS[1] ** count) / (1 - BETAS[0] ** count)
        direction = self._mean / self._square.sqrt().add_(1e-10)
        self._weight.addmm_(direction, self._basis.T, beta=1 - self._weight_decay * learning_rate, alpha=-rate)

    def _change_basis(self) -> None:
        basis = torch.linalg.eigh(self._covariance.cpu().double()).eigenvectors.to(self._basis)
        change = self._basis.T @ basis
        self._mean, self._square, self._basis = self._mean @ change, self._square @ change.square(), basis
