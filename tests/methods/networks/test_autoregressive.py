import pytest
import torch

import problems
from methods import Task
from methods.networks.autoregressive import Autoregressive
from methods.networks.soap import Soap


@pytest.fixture(scope="module")
def network():
    """x0 is observed up to its sign, x1 equals -x0, and the other two parameters are 0."""
    problem, generator = problems.get("robotic-arm"), torch.Generator().manual_seed(100)
    x = 0.02 * torch.randn(8192, 4, generator=generator, dtype=torch.float64)
    x[:, :2] += torch.tensor([1, -1]) * (torch.rand(8192, 1, generator=generator) - 0.5) * 1.6
    network = Autoregressive(Task(problem, problem.sample(1, 100)), x[:, :1].abs(), x)
    list(network.train(120))
    return network


def test_samples_cover_both_modes_and_keep_the_dependence(network):
    x = network.samples(torch.tensor([[0.6]]).double(), 1000, spread=0.5)[:, 0]
    assert 0.35 < (x[:, 0] > 0).double().mean() < 0.65
    assert ((x[:, 0].abs() - 0.6).abs() < 0.1).double().mean() > 0.9
    assert ((x[:, 0] + x[:, 1]).abs() < 0.1).double().mean() > 0.9


def test_a_parameters_distribution_depends_only_on_those_before_it(network):
    encoded = network.module.encode(torch.ones(1, 1))
    jacobian = torch.autograd.functional.jacobian(lambda x: network.module(encoded, x[None])[0], torch.ones(4))
    assert torch.equal(jacobian.abs().sum((0, 1)) > 0, torch.ones(4, 4).tril(-1).bool())


def test_soap_solves_a_regression_on_correlated_inputs_that_adam_does_not():
    generator = torch.Generator().manual_seed(100)
    rotation = torch.linalg.qr(torch.randn(8, 8, generator=generator)).Q
    inputs = (torch.randn(256, 8, generator=generator) * torch.logspace(0, -2, 8)) @ rotation
    truth, errors = torch.randn(4, 8, generator=generator), []
    for use_soap in (True, False):
        layer = torch.nn.Linear(8, 4, bias=False)
        torch.nn.init.zeros_(layer.weight)
        soap, adam = Soap(layer, weight_decay=0), torch.optim.Adam(layer.parameters())
        for step in range(300):
            loss, rate = (layer(inputs) - inputs @ truth.T).square().mean(), 0.05 * (1 - step / 300)
            if use_soap:
                soap.step(loss, rate)
            else:
                adam.param_groups[0]["lr"] = rate
                adam.zero_grad()
                loss.backward()
                adam.step()
        errors.append((layer.weight - truth).abs().max())
    assert errors[0] < 0.05 < 0.3 < errors[1]
