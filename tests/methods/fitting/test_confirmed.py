"""`confirmed` needs evidence that a minimum is the lowest."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

import methods

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@dataclass(frozen=True)
class Start(methods.Method):
    name = "start"

    def solve(self, task):
        return task.start


def light_curves(n, noise=0.1, amplitude=1.0):
    rng = np.random.default_rng(100)
    t, frequency = np.sort(rng.uniform(0, 300, (n, 50)), 1), rng.uniform(1, 5, (n, 1))
    return t, frequency, amplitude * np.sin(2 * np.pi * frequency * t) + noise * rng.normal(size=t.shape)


def from_starts(t, y, starts, **options):
    def sine(x, t):
        return x[:, 1:] * torch.sin(2 * np.pi * x[:, :1] * t)

    starts = np.c_[starts, np.ones(len(y))]
    return methods.solve(sine, y, [(0.5, 6), (-2, 2)], t, starts, "gauss-newton", **options)


@pytest.mark.parametrize("right", [0, 6, 30])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_among_wrong_periods_only_the_right_ones_are_confirmed(right, noise):
    t, frequency, y = light_curves(40, noise)
    is_right = np.arange(40) < right
    with pytest.warns(RuntimeWarning, match="of 40 fits are not confirmed"):
        result = from_starts(t, y, frequency + 0.3 * ~is_right[:, None])
    assert result.success.all() and not result.confirmed[~is_right].any() and result.confirmed.sum() >= 0.8 * right


def test_a_known_sigma_confirms_a_single_fit_unless_it_is_too_large_to_tell():
    t, frequency, y = light_curves(1)
    assert from_starts(t, y, frequency, sigma=0.1, absolute_sigma=True).confirmed.all()
    for start, sigma in ((frequency + 0.3, 0.7), (frequency, 0.03)):
        with pytest.warns(RuntimeWarning, match="not confirmed"):
            assert not from_starts(t, y, start, sigma=sigma, absolute_sigma=True).confirmed.any()


@pytest.mark.parametrize(("n", "samples"), [(1, 4), (20, 5), (3, 32), (2000, 5), (2000, 32)])
def test_easy_fits_with_any_noise_are_all_confirmed_at_little_cost(n, samples):
    rng, t = np.random.default_rng(100), torch.linspace(0, 3, samples, dtype=torch.float64)

    def decay(x):
        return x[:, :1] * torch.exp(-x[:, 1:] * t)

    truth = torch.tensor(rng.uniform([2, 0.3], [8, 1.5], (n, 2)))
    y = decay(truth) + torch.tensor(rng.uniform(0.01, 0.1, (n, 1)) * rng.normal(size=(n, samples)))
    result = methods.solve(decay, y, [(0, 10), (0, 2)], method="gauss-newton")
    assert result.confirmed.all() and result.confirmed.dtype == torch.bool
    assert result.calls < 30 * n + (0 if samples == 32 and n < 9 else 6000)


def test_a_lower_minimum_is_reported_but_the_answer_stays():
    def wells(x):
        return torch.cat([x**2, 0.3 * x], 1)

    with pytest.warns(RuntimeWarning, match="1 of 2 fits are not confirmed .* example 1; a lower minimum exists"):
        result = methods.solve(wells, [[1, 0.4]] * 2, [(-2, 2)], start=[[1], [-1]], method="gauss-newton")
    assert result.x[1, 0] < 0 and result.success.all() and result.confirmed.tolist() == [True, False]


def test_a_few_wrong_fits_in_a_large_set_are_not_taken_for_typical():
    rng = np.random.default_rng(100)
    y, start = np.array([1, 0.3, 1]) + rng.normal(0, 0.01, (1000, 3)), np.ones((1000, 1))
    start[::200] = -1
    with pytest.warns(RuntimeWarning, match="not confirmed"):
        result = methods.solve(
            lambda x: torch.cat([x**2, 0.3 * x, x**2], 1), y, [(-1.2, 9)], None, start, "gauss-newton"
        )
    assert not result.confirmed[::200].any() and result.confirmed.sum() > 980


def test_a_failure_is_never_confirmed():
    t = torch.linspace(0, 1, 200, dtype=torch.float64)
    y = t + torch.tensor(np.random.default_rng(100).normal(0, 0.01, (1, 200)))
    with pytest.warns(RuntimeWarning, match="stuck"):
        assert not methods.solve(lambda x: x * t, y, [(0, 2)], start=[1.001], method=Start()).confirmed.any()
