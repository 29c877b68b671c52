import math

import pandas as pd
import pytest
import torch
from torch import nn

from analysis.theory import theory_summary
from methods.theory import alignment


@pytest.fixture(scope="module")
def rows():
    return pd.DataFrame(alignment.measure(range(20)))


def test_sum_and_vote_agree_with_theory_within_sampling_error():
    batches = [range(first, first + 20) for first in range(0, 300, 20)]
    summary = theory_summary(pd.DataFrame(row for seeds in batches for row in alignment.shared_optimum(seeds)))
    assert len(summary) == 2 * len(alignment.SIZES) and summary.error.max() < 0.008
    # 3.5 standard errors leave all 28 points inside with a probability of 98.7% or more.
    assert ((summary.measured - summary.predicted).abs() < 3.5 * summary.error).all()


def test_the_noise_has_its_ratio_and_the_gradient_of_its_loss():
    noise = alignment.draw_noise([0, 1], snr=0.25)
    norms = (noise.amplitude * noise.frequency).norm(dim=-1)
    torch.testing.assert_close(norms, torch.full_like(norms, 4))
    x = torch.linspace(-3, 3, 512, dtype=torch.float64).reshape(2, 256).requires_grad_()
    loss = -noise.amplitude * torch.cos(noise.frequency * x[..., None] + noise.phase)
    torch.testing.assert_close(noise.gradient(x), torch.autograd.grad(loss.sum(), x)[0])


def test_a_batched_step_is_that_of_a_plain_network_under_sgd(rows):
    layers = alignment.draw_networks([7])
    network = nn.Sequential(nn.Linear(1, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1)).double()
    for parameter, values in zip(network.parameters(), layers, strict=True):
        parameter.data = values[0].T.reshape(parameter.shape).clone()
    gamma = 2 * alignment._uniform([7], "gamma", -1, 1, 256)[0, :32, None]
    before, optimum = network(gamma), torch.sin(2 * gamma)
    (before - optimum).abs().sum().backward()
    torch.optim.SGD(network.parameters(), alignment.LEARNING_RATE).step()
    moved = network(gamma) - before

    ours = alignment.response(layers, gamma.T, (before - optimum).sign().T)
    torch.testing.assert_close(ours, moved.T, rtol=0, atol=1e-13)
    share = rows.query("experiment == 'sine' and n == 32 and seed == 7").aligned.item()
    assert share == ((moved * (optimum - before)) > 0).double().mean() and 0 < share < 1


def test_a_single_example_follows_its_own_gradient(rows):
    alone = rows[rows.n == 1]
    assert alone[alone.snr == math.inf].aligned.tolist() == [1] * 40
    noisy = alone[alone.experiment == "noisy-sine"].pivot(index="seed", columns="reduction", values="aligned")
    assert noisy["sum"].equals(noisy["vote"]) and 0.5 < noisy["sum"].mean() < 1


def test_a_seed_does_not_depend_on_its_batch(rows):
    assert pd.DataFrame(alignment.measure([13])).equals(rows[rows.seed == 13].reset_index(drop=True))
