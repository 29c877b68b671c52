"""Weights, gaps, bounds and errors, held to curve_fit and least_squares."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import curve_fit, least_squares

import methods

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

T = np.linspace(0, 4, 20)
BOUNDS = [(0.5, 9), (0.1, 3), (-2, 2)]
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
QUICK = methods.get("auto", calls=100)


def curve(t, a, k, c):
    return a * np.exp(-k * t) + c


def in_torch(x):
    return x[:, :1] * torch.exp(-x[:, 1:2] * x.new_tensor(T)) + x[:, 2:]


def in_numpy(x):
    return curve(T, x[:, :1], x[:, 1:2], x[:, 2:])


def noisy(rng, n=3):
    truth = rng.uniform([3, 0.8, -1], [7, 1.6, 1], (n, 3))
    return truth, in_numpy(truth) + 0.05 * rng.normal(size=(n, len(T)))


def assert_same_fit(result, row, x, covariance):
    stderr = np.sqrt(np.diag(covariance))
    assert np.abs((result.x[row] - x) / stderr).max() < 1e-3
    np.testing.assert_allclose(result.stderr[row], stderr, rtol=1e-4)
    np.testing.assert_allclose((result.covariance[row] - covariance) / np.outer(stderr, stderr), 0, atol=1e-4)


@settings(max_examples=12)
@given(
    st.integers(0, 2**32),
    st.sampled_from([(), (20,), (3, 1), (3, 20)]),
    st.booleans(),
    st.sampled_from(["none", "mask", "nan"]),
    st.sampled_from([in_torch, in_numpy]),
    st.sampled_from([1e-12, 1, 1e9]),
)
def test_weights_and_gaps_as_in_curve_fit(seed, shape, absolute, gaps, model, unit):
    rng = np.random.default_rng(seed)
    truth, y = noisy(rng)
    sigma, gone = rng.uniform(0.02, 0.2, shape), rng.random(y.shape) < 0.2 * (gaps != "none")
    holed = np.where(gone, np.nan, y)
    targets = np.ma.masked_array(np.where(gone, -999, y), gone) if gaps == "mask" else holed
    options = {"absolute_sigma": absolute, "nan_policy": "omit" if gaps == "nan" else "raise"}
    result = methods.solve(
        lambda x: unit * model(x), unit * targets, BOUNDS, method=QUICK, sigma=unit * sigma, **options
    )
    for row, own in enumerate(np.broadcast_to(sigma, y.shape)):
        x, covariance = curve_fit(curve, T, holed[row], truth[row], own, absolute, nan_policy="omit", **TIGHT)
        assert_same_fit(result, row, x, covariance)
        assert result.loss[row] == pytest.approx(np.nansum(((curve(T, *x) - holed[row]) / own) ** 2) / 2)


@settings(max_examples=8)
@given(st.integers(0, 2**32), st.booleans(), st.sampled_from([in_torch, in_numpy]))
def test_bounds_as_in_least_squares(seed, own, model):
    rng = np.random.default_rng(seed)
    _, y = noisy(rng)
    shape, start = (3 if own else 1, 3), np.array([5, 1.2, 0.1])
    low, high = (start + way * rng.choice([0.05, 0.4, 1e9, np.inf], shape) for way in (-1, 1))

    def watched(x, row):
        at = np.asarray(row) * own
        assert ((low[at] <= x.tolist()) & (x.tolist() <= high[at])).all()
        return model(x)

    result = methods.solve(watched, y, np.stack([low, high], -1), np.arange(3), start, QUICK)
    for row in range(3):
        ends = np.where(low < -1e8, -np.inf, low)[row * own], np.where(high > 1e8, np.inf, high)[row * own]
        theirs = least_squares(lambda x, row=row: curve(T, *x) - y[row], start, bounds=ends, **TIGHT)
        np.testing.assert_allclose(result.x[row], theirs.x, atol=1e-5)
        on_bound = np.isclose(theirs.x, ends, atol=1e-7, rtol=0).any()
        assert result.status[row] == ("at-bound" if on_bound else "converged")
        covariance = np.linalg.inv(theirs.jac.T @ theirs.jac) * 2 * theirs.cost / (len(T) - 3)
        np.testing.assert_allclose(result.stderr[row], np.sqrt(np.diag(covariance)), rtol=1e-4)


def test_correlated_noise_with_a_gap():
    truth, y = noisy(np.random.default_rng(0))
    y[1, 3:7] = np.nan
    sigma = 0.01 * np.exp(-np.abs(T - T[:, None]))
    result = methods.solve(in_torch, y, BOUNDS, method=QUICK, sigma=sigma, nan_policy="omit")
    for row in range(3):
        assert_same_fit(result, row, *curve_fit(curve, T, y[row], truth[row], sigma, nan_policy="omit", **TIGHT))


@pytest.mark.parametrize("method", [QUICK, "bfgs", "levenberg-marquardt"])
def test_a_fixed_parameter_has_no_error_and_costs_no_degree_of_freedom(method):
    truth, y = noisy(np.random.default_rng(1))
    bounds = np.array([BOUNDS] * 3)
    bounds[:, 2] = truth[:, 2:]
    result = methods.solve(in_torch, y, bounds, method=method)
    assert (result.x[:, 2] == truth[:, 2]).all() and not result.covariance[:, 2].any()
    for row, c in enumerate(truth[:, 2]):
        x, covariance = curve_fit(lambda t, a, k, c=c: curve(t, a, k, c), T, y[row], truth[row, :2], **TIGHT)
        np.testing.assert_allclose(result.x[row, :2], x, rtol=1e-6)
        np.testing.assert_allclose(result.covariance[row, :2, :2], covariance, rtol=1e-4)


def test_curves_of_different_lengths_on_their_own_axes():
    rng = np.random.default_rng(2)
    times = [np.sort(rng.uniform(0.1, 4, size)) for size in (9, 25, 14)]
    curves = [2 * np.log(t) + 3 * t**0.7 + 0.02 * rng.normal(size=len(t)) for t in times]
    result = methods.solve(lambda x, t: x[:, :1] * t.log() + 3 * t ** x[:, 1:], curves, [(0, 5), (0, 2)], times)
    for row, (t, y) in enumerate(zip(times, curves, strict=True)):
        assert_same_fit(result, row, *curve_fit(lambda t, a, p: a * np.log(t) + 3 * t**p, t, y, **TIGHT))


@pytest.mark.parametrize("library", [torch, np])
def test_complex_data_count_as_their_two_parts(library):
    rng, t = np.random.default_rng(3), library.asarray(T)
    y = 2 * np.exp(1.3j * T) + 0.05 * (rng.normal(size=20) + 1j * rng.normal(size=20))
    sigma = rng.uniform(0.03, 0.1, 20)
    result = methods.solve(lambda x: x[:, :1] * library.exp(1j * x[:, 1:] * t), [y], [(0, 5), (0, 3)], sigma=sigma)

    def parts(t, a, w):
        return a * np.r_[np.cos(w * t), np.sin(w * t)]

    assert_same_fit(result, 0, *curve_fit(parts, T, np.r_[y.real, y.imag], [2, 1.3], np.tile(sigma, 2), **TIGHT))


def test_single_precision_has_errors_too():
    truth, y = noisy(np.random.default_rng(4), 20)
    result = methods.solve(in_torch, torch.tensor(y).float(), [(0, None), (0, None), (None, None)], start=[4, 1, 0])
    assert result.stderr.dtype == result.covariance.dtype == torch.float32 and result.success.dtype == torch.bool
    expected = [np.diag(curve_fit(curve, T, y[row], truth[row])[1]) ** 0.5 for row in range(20)]
    np.testing.assert_allclose(result.stderr, expected, rtol=1e-2)


@pytest.mark.parametrize(("level", "centre"), [(1e7, 0), (0, 1550), (0, 1e6)])
def test_errors_of_a_narrow_peak_far_from_zero(level, centre):
    t = np.linspace(-1, 1, 40)

    def peak(t, a, c):
        return a * np.exp(-(((t - c) / 0.2) ** 2))

    y = peak(t, 2, 0.1) + 0.05 * np.random.default_rng(5).normal(size=40)
    x, covariance = curve_fit(peak, t, y, [2, 0.1], **TIGHT)
    bounds = [(0, 5), (centre - 1, centre + 1)]
    result = methods.solve(lambda x: level + peak(t + centre, x[:, :1], x[:, 1:]), [level + y], bounds)
    np.testing.assert_allclose(result.x[0] - [0, centre], x, atol=2e-4)
    np.testing.assert_allclose(result.stderr[0], np.diag(covariance) ** 0.5, rtol=1e-3)
