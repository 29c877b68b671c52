import numpy as np
import pytest
import torch

import methods
from methods.auto.learning import LearnedStarts
from methods.auto.noise import missing_noise

T = np.linspace(0, 1, 64)


def tones(rng, count, noise):
    return np.sin(rng.uniform(5, 40, (count, 1)) * T) + noise * rng.normal(size=(count, len(T)))


@pytest.mark.parametrize(("in_pairs", "in_targets", "missing"), [(0, 0.05, 0.05), (0.03, 0.05, 0.04), (0, 1e-6, 1e-6)])
def test_the_noise_that_the_pairs_lack_is_measured_without_a_fit(in_pairs, in_targets, missing):
    rng = np.random.default_rng(100)
    assert missing_noise(tones(rng, 4000, in_pairs), tones(rng, 64, in_targets)) == pytest.approx(missing, rel=0.1)


def test_pairs_that_are_as_noisy_as_the_targets_get_no_more():
    rng = np.random.default_rng(100)
    assert missing_noise(tones(rng, 4000, 0.05), tones(rng, 64, 0.05)) == 0
    assert missing_noise(np.ones((100, 8)), np.zeros((4, 8))) == 0


def test_a_model_without_noise_trains_on_the_noise_of_the_measurements(monkeypatch):
    def model(x):
        return torch.sin(x[:, :1] * t + x[:, 1:2] * torch.sin(x[:, 2:3] * t + x[:, 3:] * t**2))

    def stop(learned):
        observed, x = learned.pairs(500)
        deviations.append(float((observed - model(x)).std()))
        return 0

    rng, t, deviations = np.random.default_rng(100), torch.linspace(0, 1, 200, dtype=torch.float64), []
    bounds = np.array([(0, 150), (2, 4), (0, 30), (0, 20)])
    curves = model(torch.tensor(rng.uniform(*bounds.T, (32, 4)))).numpy() + 0.05 * rng.normal(size=(32, 200))
    monkeypatch.setattr(LearnedStarts, "information", stop)
    methods.solve(model, curves, bounds, budget=400)
    assert deviations == pytest.approx([0.05], rel=0.15)
