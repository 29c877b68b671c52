"""Robust losses and the Poisson likelihood, held to SciPy and to simulation."""

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares, minimize
from scipy.special import kl_div

import methods
from methods.fitting.losses import PoissonLoss

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

T = np.linspace(0, 4, 40)
BOUNDS = [(0.5, 90), (0.1, 3), (0, 9)]
ROBUST = ["soft_l1", "huber", "cauchy", "arctan"]
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


def in_torch(x):
    return x[:, :1] * torch.exp(-x[:, 1:2] * x.new_tensor(T)) + x[:, 2:]


def in_numpy(x):
    return x[:, :1] * np.exp(-x[:, 1:2] * T) + x[:, 2:]


def truths(rng, n):
    return rng.uniform([3, 0.8, 0.5], [7, 1.6, 1.5], (n, 3))


def spiked(rng, truth):
    shape = (len(truth), len(T))
    return in_numpy(truth) + 0.05 * rng.normal(size=shape) + (rng.random(shape) < 0.05) * rng.normal(0, 2, shape)


@settings(max_examples=16)
@given(
    st.integers(0, 2**32),
    st.sampled_from(ROBUST),
    st.sampled_from([1.5, 4.0]),
    st.sampled_from([in_torch, in_numpy]),
    st.sampled_from([1e-9, 1, 1e9]),
)
def test_robust_losses_with_weights_and_gaps_as_in_least_squares(seed, loss, f_scale, model, unit):
    rng = np.random.default_rng(seed)
    truth = truths(rng, 3)
    y, sigma, kept = spiked(rng, truth), rng.uniform(0.04, 0.08, len(T)), rng.random((3, len(T))) > 0.1
    options, targets = {"loss": loss, "f_scale": f_scale}, np.ma.masked_array(unit * y, ~kept)
    result = methods.solve(
        lambda x: unit * model(x), targets, BOUNDS, start=truth, method="gauss-newton", sigma=unit * sigma, **options
    )
    assert result.success.all()
    for row in range(3):

        def residuals(p, row=row):
            return ((in_numpy(p[None])[0] - y[row]) / sigma)[kept[row]]

        theirs = least_squares(residuals, truth[row], **options, **TIGHT)
        assert np.abs((result.x[row] - theirs.x) / result.stderr[row]).max() < 1e-3
        assert result.loss[row] == pytest.approx(theirs.cost)


@settings(max_examples=6)
@given(st.integers(0, 2**32), st.sampled_from([1, 10]), st.sampled_from([in_torch, in_numpy]))
def test_poisson_is_the_maximum_of_the_likelihood_with_fishers_errors(seed, gain, model):
    rng = np.random.default_rng(seed)
    truth = truths(rng, 2) * [2 * gain, 1, gain]
    counts, kept = rng.poisson(in_numpy(truth)), rng.random((2, len(T))) > 0.1
    bounds = [(0.5, 400), (0.1, 9), (0.01, 40)]
    result = methods.solve(model, np.ma.masked_array(counts, ~kept), bounds, loss="poisson", budget=600)
    for row in range(2):

        def half_deviance(p, row=row):
            return kl_div(counts[row], in_numpy(p[None])[0])[kept[row]].sum()

        theirs = minimize(half_deviance, truth[row], method="Nelder-Mead", bounds=bounds, tol=1e-11)
        assert np.abs((result.x[row] - theirs.x) / result.stderr[row]).max() < 1e-3
        assert result.loss[row] == pytest.approx(theirs.fun)
        a, k, c = result.x[row]
        jacobian = np.c_[np.exp(-k * T), -a * T * np.exp(-k * T), T**0][kept[row]]
        information = jacobian.T @ (jacobian / (a * np.exp(-k * T) + c)[kept[row], None])
        np.testing.assert_allclose(result.covariance[row], np.linalg.inv(information), rtol=1e-5)


@pytest.mark.parametrize("mean", [1e-30, 0.5, 6.9, 7 - 1e-2, 7 - 1e-7, 7 + 1e-12, 7.02, 1e9])
def test_deviance_residuals_and_their_slopes_are_accurate(mean):
    def exact(mu):
        return mpmath.sign(mu - 7) * mpmath.sqrt(2 * (mu - 7 + 7 * mpmath.log(7 / mu)))

    output = torch.tensor([mean], dtype=torch.float64, requires_grad=True)
    residual = PoissonLoss().residuals(output, torch.tensor([7.0], dtype=torch.float64))
    with mpmath.workdps(80):
        assert residual.item() == pytest.approx(float(exact(mpmath.mpf(mean))), rel=1e-12)
        slope = mpmath.diff(exact, mpmath.mpf(mean), h=mpmath.mpf(mean) * 1e-25)
        assert torch.autograd.grad(residual, output)[0].item() == pytest.approx(float(slope), rel=1e-10)


def test_poisson_with_no_background_and_with_no_counts():
    counts = np.random.default_rng(100).poisson(in_numpy(np.tile([20, 2.5, 0], (12, 1))))
    counts[0] = 0
    result = methods.solve(in_torch, counts, [(0, 90), (0.1, 9), (0, 9)], loss="poisson")
    assert result.success.all() and result.loss[0] < 1e-12 and (result.x[1:, 2] == 0).any()
    # With a free amplitude, the likelihood's maximum predicts the total count exactly.
    np.testing.assert_allclose(in_numpy(result.x).sum(1), counts.sum(1), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        *({"loss": loss, "f_scale": 0.1} for loss in ROBUST),
        {"loss": "huber", "f_scale": 0.02},
        {"loss": "soft_l1", "f_scale": 5e-4},
        {"loss": "huber", "f_scale": 0.1, "sigma": 0.05, "absolute_sigma": True},
        {"loss": "soft_l1", "f_scale": 1, "sigma": 0.05, "absolute_sigma": True},
        {"loss": "poisson"},
    ],
    ids=str,
)
def test_95_percent_intervals_cover_the_truth(options):
    rng = np.random.default_rng(100)
    truth = truths(rng, 600) * [3, 1, 2]
    y = rng.poisson(in_numpy(truth)) if options["loss"] == "poisson" else spiked(rng, truth)
    bounds = [(0.5, 90), (0.1, 9), (0, 9)]
    result = methods.solve(in_torch, y, bounds, start=truth, method="gauss-newton", **options)
    assert 0.92 < (np.abs(result.x - truth) < 1.96 * result.stderr).mean() < 0.975


@pytest.mark.parametrize("absolute", [False, True])
def test_a_loss_that_never_sets_in_has_the_errors_of_least_squares(absolute):
    y = in_numpy(truths(np.random.default_rng(100), 2)) + np.random.default_rng(101).normal(0, 0.05, (2, len(T)))
    options = {"sigma": 0.1, "absolute_sigma": absolute, "method": "gauss-newton"}
    plain, huber = (
        methods.solve(in_torch, y, BOUNDS, loss=loss, f_scale=99, **options) for loss in ("linear", "huber")
    )
    np.testing.assert_allclose(huber.covariance, plain.covariance, rtol=1e-3)


def test_a_loss_in_scipys_callable_form():
    def rho(z):
        return np.array([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])

    rng = np.random.default_rng(100)
    y = spiked(rng, truths(rng, 2))
    own, named = (methods.solve(in_torch, y, BOUNDS, loss=loss, f_scale=0.2) for loss in (rho, "cauchy"))
    np.testing.assert_allclose([own.x, own.stderr], [named.x, named.stderr], rtol=1e-5)


@pytest.mark.parametrize("loss", ["soft_l1", "poisson"])
@pytest.mark.parametrize("name", ["bfgs", "levenberg-marquardt", pytest.param("supervised", marks=pytest.mark.slow)])
def test_any_kind_of_method(name, loss):
    rng = np.random.default_rng(100)
    y = rng.poisson(in_numpy(truths(rng, 4) * [9, 1, 4]))
    method = methods.get(name, iterations=3) if name == "supervised" else name
    result = methods.solve(in_torch, y, [(20, 70), (0.6, 2), (1, 9)], method=method, loss=loss)
    np.testing.assert_allclose(result.x, methods.solve(in_torch, y, BOUNDS, loss=loss).x, rtol=1e-3)
    assert name != "supervised" or np.isfinite(result.predict(y)).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loss": "hubert"}, 'did you mean "huber"'),
        ({"loss": lambda z: z}, r"\(3, m\)"),
        ({"loss": "huber", "f_scale": 0}, "f_scale must be a positive"),
        ({"loss": "poisson", "sigma": 2}, "no sigma"),
        ({"loss": "poisson", "targets": np.c_[[1, -1]] * T}, "negative in row 1"),
    ],
)
def test_what_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        methods.solve(**{"forward": in_torch, "targets": [T], "bounds": BOUNDS, **change})
