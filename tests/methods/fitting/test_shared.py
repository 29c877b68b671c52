"""Shared parameters, held to one stacked fit by SciPy."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares, minimize
from scipy.special import kl_div

import methods

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

T = np.linspace(0, 4, 20)
BOUNDS = [(0.5, 40), (0.1, 3), (-2, 9)]
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
QUICK = methods.get("auto", calls=100)


def in_torch(x):
    return x[:, :1] * torch.exp(-x[:, 1:2] * x.new_tensor(T)) + x[:, 2:]


def in_numpy(x):
    return x[:, :1] * np.exp(-x[:, 1:2] * T) + x[:, 2:]


def curves(seed, n, shared, noise=0.1):
    rng = np.random.default_rng(seed)
    truth = rng.uniform([3, 0.8, 0.5], [7, 1.6, 1.5], (n, 3))
    truth[:, shared] = truth[0, shared]
    return truth, in_numpy(truth) + noise * rng.normal(size=(n, len(T)))


def positions(n, shared):
    """Give each example's parameters their places in the stacked vector."""
    places = np.arange(3 * n).reshape(n, 3)
    places[:, shared] = places[0, shared]
    return np.unique(places, return_inverse=True)[1].reshape(n, 3)


def stacked(truth, y, shared, weight=1.0, bounds=BOUNDS, **options):
    """Return SciPy's fit, and the places of the examples' parameters in it."""
    places, (start, low, high) = positions(len(y), shared), np.empty((3, positions(len(y), shared).max() + 1))
    start[places], low[places], high[places] = truth, *np.transpose(bounds)

    def residuals(p):
        return ((in_numpy(p[places]) - y) * weight).ravel()

    return least_squares(residuals, start.clip(low, high), "3-point", (low, high), **options, **TIGHT), places


@settings(max_examples=12)
@given(
    st.integers(0, 2**32),
    st.sampled_from([1, 2, 7]),
    st.sampled_from([[1], [0, 2], [2, 1], [0, 1, 2]]),
    st.booleans(),
    st.sampled_from([in_torch, in_numpy]),
    st.sampled_from([1e-9, 1, 1e9]),
)
def test_values_and_covariances_are_those_of_the_stacked_fit(seed, n, shared, absolute, model, unit):
    truth, y = curves(seed, n, shared)
    rng = np.random.default_rng(seed)
    sigma, kept = rng.uniform(0.05, 0.2, y.shape), rng.random(y.shape) > 0.1
    options = {"sigma": unit * sigma, "absolute_sigma": absolute, "shared": shared, "method": QUICK}
    result = methods.solve(lambda x: unit * model(x), np.ma.masked_array(unit * y, ~kept), BOUNDS, **options)
    theirs, places = stacked(truth, y, shared, kept / sigma)
    covariance = np.linalg.inv(theirs.jac.T @ theirs.jac)
    covariance *= 1 if absolute else 2 * theirs.cost / (kept.sum() - len(theirs.x))
    stderr = np.sqrt(covariance.diagonal())[places]
    assert (result.x[:, shared] == result.x[0, shared]).all() and result.success.all()
    assert np.abs((result.x - theirs.x[places]) / stderr).max() < 3e-3
    difference = result.covariance - covariance[places[:, :, None], places[:, None]]
    assert np.abs(difference / stderr[:, :, None] / stderr[:, None]).max() < 1e-3
    assert result.loss.sum() == pytest.approx(theirs.cost)


@pytest.mark.parametrize("loss", ["soft_l1", "cauchy"])
def test_a_robust_loss(loss):
    truth, y = curves(100, 5, [1])
    y[[0, 2, 3], [1, 4, 9]] += 5
    result = methods.solve(in_torch, y, BOUNDS, method=QUICK, shared=[1], loss=loss, f_scale=0.2)
    theirs, places = stacked(truth, y, [1], loss=loss, f_scale=0.2)
    assert np.abs((result.x - theirs.x[places]) / result.stderr).max() < 3e-3


def test_counts():
    truth, _ = curves(100, 4, [1])
    counts, places = np.random.default_rng(100).poisson(in_numpy(truth * [4, 1, 3])), positions(4, [1])
    result = methods.solve(in_torch, counts, BOUNDS, method=QUICK, shared=[1], loss="poisson")
    start = np.empty(9)
    start[places] = truth * [4, 1, 3]
    theirs = minimize(lambda p: kl_div(counts, in_numpy(p[places])).sum(), start, jac="3-point", tol=1e-8)
    assert np.abs((result.x - theirs.x[places]) / result.stderr).max() < 3e-3


@pytest.mark.parametrize("bounds", [[(0.5, 9), (0.1, 0.7), (-2, 2)], [(0.5, 4.5), (0.1, 3), (1, 2)]])
def test_bounds_on_the_shared_and_on_the_other_parameters(bounds):
    truth, y = curves(100, 6, [1])
    result = methods.solve(in_torch, y, bounds, method=QUICK, shared=[-2])
    theirs, places = stacked(truth, y, [1], bounds=bounds)
    np.testing.assert_allclose(result.x, theirs.x[places], atol=1e-4)
    assert ((result.status == "at-bound") == theirs.active_mask[places].any(1)).all() and result.success.all()


def test_values_that_no_single_example_determines():
    dose = np.linspace(0.2, 6, 12)
    y = 5 * dose / (1.5 + dose) + np.random.default_rng(100).normal(0, 0.05, 12)
    result = methods.solve(lambda x, c: x[:, 0] * c / (x[:, 1] + c), y, [(0, 20), (0, 9)], dose, shared=[0, 1])
    theirs = least_squares(lambda p: p[0] * dose / (p[1] + dose) - y, [5, 1.5], **TIGHT)
    np.testing.assert_allclose(result.x[0], theirs.x, rtol=1e-4)
    variances = np.linalg.inv(theirs.jac.T @ theirs.jac).diagonal() * 2 * theirs.cost / 10
    np.testing.assert_allclose(result.stderr[0], variances**0.5, rtol=1e-3)


def test_a_shared_frequency_among_many_false_minima():
    rng, t = np.random.default_rng(100), torch.linspace(0, 4, 60, dtype=torch.float64)

    def wave(x):
        return x[:, :1] * torch.sin(x[:, 1:2] * t + x[:, 2:])

    truth = np.c_[rng.uniform(1, 2, 40), np.full(40, 31.0), rng.uniform(-3, 3, 40)]
    y = wave(torch.tensor(truth)).numpy() + rng.normal(0, 0.2, (40, 60))
    result = methods.solve(wave, y, [(0, 3), (1, 40), (-7, 7)], shared=[1])
    assert abs(result.x[0, 1] - 31) < 3 * result.stderr[0, 1] < 0.03 and result.confirmed.all()


def test_data_without_noise_and_without_bounds():
    truth, y = curves(100, 5, [1], noise=0)
    np.testing.assert_allclose(methods.solve(in_torch, y, None, start=[1, 1, 1], shared=[1]).x, truth, rtol=1e-7)


def test_what_is_undetermined_has_an_infinite_error():
    _, y = curves(100, 4, [1])
    bounds = [*BOUNDS, (0.5, 2), (0, 1)]

    def forward(x):
        return in_torch(torch.stack([x[:, 0] * x[:, 3], x[:, 1], x[:, 2]], 1))

    result = methods.solve(forward, y, bounds, method=QUICK, shared=[1, 3, 4])
    assert np.isinf(result.stderr).tolist() == [[True, False, False, True, True]] * 4


def test_an_empty_and_a_diverging_example_leave_the_others_alone():
    truth, y = curves(100, 6, [1])
    y[0] = np.nan
    with pytest.warns(RuntimeWarning, match="2 of 6 fits failed.\ndiverged: example 1"):
        options = {"context": [0, np.nan, 0, 0, 0, 0] != np.zeros(6), "shared": [1], "nan_policy": "omit"}
        result = methods.solve(lambda x, bad: in_torch(x) / ~bad[:, None], y, BOUNDS, method=QUICK, **options)
    theirs, places = stacked(truth[2:], y[2:], [1])
    np.testing.assert_allclose(result.x[2:], theirs.x[places], atol=1e-4)
    assert (result.x[:, 1] == result.x[2, 1]).all() and np.isfinite(result.stderr[2:]).all()


@pytest.mark.parametrize("budget", [2, 12, 40, 400])
def test_the_budget_holds_and_no_unfinished_fit_is_a_success(budget, recwarn):
    truth, y = curves(100, 6, [1])
    simulated = []
    result = methods.solve(lambda x: simulated.append(len(x)) or in_torch(x), y, BOUNDS, shared=[1], budget=budget)
    theirs, places = stacked(truth, y, [1])
    assert result.calls == sum(simulated) <= 6 * budget and (result.x[:, 1] == result.x[0, 1]).all()
    np.testing.assert_allclose(result.x[result.success], theirs.x[places][result.success], atol=1e-3)
    assert result.success.all() or (budget < 400 and set(result.status) == {"out-of-calls"})


def test_the_calls_per_example_do_not_grow_with_their_number():
    calls = []
    for n in (300, 3000):
        result = methods.solve(in_torch, curves(100, n, [1])[1], BOUNDS, method="gauss-newton", shared=[1])
        calls.append(result.calls / n)
    assert calls[1] <= calls[0] and result.confirmed.all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shared": [3]}, "from 0 to 2"),
        ({"shared": [False, True, False]}, "by their positions"),
        ({"shared": [0], "bounds": [[(0, 1)] * 3, [(2, 3)] * 3]}, "no value lies within the bounds of all"),
    ],
)
def test_what_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        methods.solve(**{"forward": in_torch, "targets": [T, T], "bounds": BOUNDS, **change})
