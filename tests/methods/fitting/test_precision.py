"""Storage precision is not working precision, and a fit is judged against the model's own noise."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

import methods

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

T = np.linspace(0, 5, 32)
BOUNDS = [(0, 10), (0, 2)]
TRUTH = np.random.default_rng(100).uniform([2, 0.3], [8, 1.5], (6, 2))


def decay(t, a, k):
    return a * np.exp(-k * t)


def decays(x):
    return decay(T, x[:, :1], x[:, 1:])


Y = decays(TRUTH) + np.random.default_rng(101).normal(0, 0.05, (6, 32))


def assert_agrees(result, f=decay, t=T, y=Y, starts=TRUTH, within=0.2):
    fits = [curve_fit(f, t, np.float64(curve), start) for curve, start in zip(y, starts, strict=False)]
    x, stderr = np.array([x for x, _ in fits]), np.sqrt([covariance.diagonal() for _, covariance in fits])
    assert result.success.all() and np.abs((result.x - x) / stderr).max() < within
    np.testing.assert_allclose(result.stderr, stderr, rtol=0.05)


@pytest.mark.parametrize("output", [np.float64, np.float32])
def test_float32_targets_or_outputs_leave_time_stamps_alone(output):
    def forward(x, stamps):
        assert stamps.dtype == np.float64
        return decay(stamps - 1.7e9, x[:, :1], x[:, 1:]).astype(output)

    result = methods.solve(forward, Y.astype("f4"), BOUNDS, np.tile(1.7e9 + T, (6, 1)), method="gauss-newton")
    assert result.x.dtype == result.stderr.dtype == result.loss.dtype == np.float32
    assert_agrees(result)


def test_a_model_that_accepts_only_float32_warns_of_a_context_that_this_spoils():
    def forward(x, t):
        if x.dtype != np.float32:
            raise TypeError("no matching definition")
        return decay(t - t[:, :1], x[:, :1], x[:, 1:])

    assert_agrees(methods.solve(forward, Y.astype("f4"), BOUNDS, np.tile(T, (6, 1)), method="gauss-newton"))
    with pytest.warns(RuntimeWarning, match="cannot resolve the context"):
        methods.solve(forward, Y.astype("f4"), BOUNDS, np.tile(1e7 + T, (6, 1)), method="gauss-newton")


def test_an_answer_that_float32_cannot_hold_gives_a_warning():
    y = np.exp(-((T - 2.3) ** 2)) + np.random.default_rng(100).normal(0, 0.01, (1, 32))
    arguments = {"forward": lambda x: np.exp(-((T + 1.7e9 - x) ** 2)), "bounds": [(1.7e9, 1.7e9 + 5)]}
    assert methods.solve(targets=y, **arguments).x[0, 0] - 1.7e9 == pytest.approx(2.3, abs=0.02)
    with pytest.warns(RuntimeWarning, match="float32 cannot hold x .* example 0; pass the targets as float64"):
        methods.solve(targets=y.astype("f4"), **arguments)


def test_float32_data_without_noise_give_no_warning():
    assert methods.solve(decays, decays(TRUTH).astype("f4"), BOUNDS).confirmed.all()


@pytest.mark.parametrize(("dtype", "slope"), [(torch.float32, 5e3), (torch.float64, 5e9)])
def test_a_small_peak_on_a_steep_ramp_is_not_lost_in_a_tolerance(dtype, slope, recwarn):
    u = torch.linspace(0, 1, 200, dtype=dtype)

    def forward(x):
        return x[:, :1].to(dtype) * u + x[:, 1:].to(dtype) * torch.exp(-(((u - 0.3) / 0.02) ** 2))

    y = forward(torch.tensor([[slope, 2]], dtype=dtype)) + 0.02 * torch.randn(200, generator=torch.manual_seed(0))
    idle = methods.get("gd", iterations=1, first_step=1e-14)
    result = methods.solve(forward, y, [(0, 2 * slope), (0, 10)], start=[slope, 0.6], method=idle)
    assert not result.success.any() or abs(result.x[0, 1] - 2) < 0.03


@pytest.mark.parametrize("level", [1e6, 1e8, 1e10])
@pytest.mark.parametrize("library", [np, torch])
def test_a_high_baseline(level, library):
    def forward(x):
        return level + x[:, :1] * library.exp(-x[:, 1:] * library.asarray(T))

    assert_agrees(methods.solve(forward, Y + level, BOUNDS, method="gauss-newton"), within=0.03)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda values, rng: values.round(3),
        lambda values, rng: values.astype("f4").astype("f8"),
        lambda values, rng: values + rng.normal(0, 1e-4, values.shape),
    ],
    ids=["rounded", "float32 inside", "random"],
)
def test_a_model_with_a_noisy_output(spoil):
    rng = np.random.default_rng(100)
    assert_agrees(methods.solve(lambda x: spoil(decays(x), rng), Y, BOUNDS, method="gauss-newton"))


@pytest.mark.parametrize("shared", [None, pytest.param([0], marks=pytest.mark.slow)])
@pytest.mark.parametrize("batched", [True, False])
def test_an_ode_at_the_solvers_default_tolerance(batched, shared):
    t, truth = np.linspace(0, 10, 25), np.c_[np.full(3, 0.9), [5, 7, 9]]

    def logistic(t, rate, top):
        return top / (1 + (top / 0.2 - 1) * np.exp(-rate * t))

    def integrated(x):
        rate, top = np.asarray(x).T if batched else map(float, x)
        return solve_ivp(lambda _, y: rate * y * (1 - y / top), (0, 10), np.full(np.size(rate), 0.2), t_eval=t).y

    y = logistic(t, truth[:, :1], truth[:, 1:]) + np.random.default_rng(100).normal(0, 0.1, (3, 25))
    options = {"start": [1, 6], "method": "gauss-newton", "shared": shared}
    result = methods.solve(integrated, y, [(0.1, 3), (1, 20)], **options)
    if shared is None:
        assert_agrees(result, logistic, t, y, truth)
    else:
        exact = methods.solve(lambda x: logistic(t, x[:, :1], x[:, 1:]), y, [(0.1, 3), (1, 20)], **options)
        assert result.success.all() and np.abs((result.x - exact.x) / exact.stderr).max() < 0.3


def test_a_model_that_is_too_noisy_is_named():
    rng = np.random.default_rng(100)
    with pytest.warns(RuntimeWarning, match="too noisy"):
        result = methods.solve(lambda x: decays(x) + rng.normal(0, 0.3, (len(x), 32)), Y, BOUNDS, method="gauss-newton")
    assert not result.success.any()


@pytest.mark.parametrize(("blur", "status"), [(-0.01, "at-bound"), (0.01, "converged")])
def test_a_width_that_enters_squared_and_starts_at_zero(blur, status):
    def forward(x):
        return x[:, :1] * torch.exp(-torch.tensor(T) - (x[:, 1:] * torch.tensor(T)) ** 2)

    y = 3 * np.exp(-T - blur * T**2) + np.random.default_rng(100).normal(0, 1e-3, (1, 32))
    result = methods.solve(forward, y, [(0, 9), (0, 1)], start=[2, 0], method="gauss-newton")
    assert result.status[0] == status and result.x[0, 1] == pytest.approx(max(blur, 0) ** 0.5, abs=0.005)
