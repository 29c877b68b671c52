"""A fault at one point, or in one example, costs nothing else."""

import warnings

import numpy as np
import pytest
import torch

import methods

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

T = np.linspace(0, 5, 32)
BOUNDS = [(0, 10), (0, 2)]
TRUTH = np.random.default_rng(100).uniform([2, 0.3], [8, 1.5], (6, 2))


def decays(x):
    return x[:, :1] * np.exp(-x[:, 1:] * T)


def in_torch(x):
    return x[:, :1] * torch.exp(-x[:, 1:] * torch.tensor(T))


Y = decays(TRUTH) + np.random.default_rng(101).normal(0, 0.05, (6, 32))


@pytest.fixture(scope="module")
def expected():
    return methods.solve(decays, Y, BOUNDS).x


def raising(model):
    def forward(x):
        if (x[..., 1] > 1.7).any():
            raise ArithmeticError("too stiff")
        return model(x)

    return forward


@pytest.mark.parametrize("budget", [None, 300])
@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (raising(in_torch), "ArithmeticError: too stiff"),
        (raising(decays), "ArithmeticError: too stiff"),
        (raising(lambda p: p[0] * np.exp(-p[1] * T)), "ArithmeticError: too stiff"),
        (lambda x: decays(x)[:, : 9 if x[:, 1].max() > 1.7 else None], r"shape \(1, 9\)"),
        (lambda p: (p[0] * np.exp(-p[1] * T))[: 9 if p[1] > 1.7 else None], r"shape \(9,\)"),
    ],
)
def test_a_model_that_fails_at_far_points(forward, message, budget, expected):
    simulated = []

    def counted(x):
        simulated.append(len(x) if x.ndim == 2 else 1)
        return forward(x)

    with pytest.warns(RuntimeWarning, match=rf"^The model failed at .* x = \[.*, 1\.[789].*{message}") as caught:
        result = methods.solve(counted, Y, BOUNDS, budget=budget)
    assert len(caught) == 1 and result.success.all() and result.calls == sum(simulated) <= 6 * (budget or np.inf)
    np.testing.assert_allclose(result.x, expected, rtol=1e-5)


def test_a_model_that_fails_for_the_first_example_only(expected):
    def forward(p, is_broken):
        return p[0] * np.exp(-p[1] * T) * (1 // (1 - int(is_broken)))

    with pytest.warns(RuntimeWarning, match="(?s)diverged: example 0.*ZeroDivisionError"):
        result = methods.solve(forward, Y, BOUNDS, [1, 0, 0, 0, 0, 0], method="gauss-newton")
    np.testing.assert_allclose(result.x[1:], expected[1:], rtol=1e-5)


def test_a_model_that_fails_at_every_start_raises_its_own_error():
    with pytest.raises(ArithmeticError, match="too stiff"):
        methods.solve(raising(decays), Y, BOUNDS, start=np.c_[TRUTH[:, 0], np.full(6, 1.8)])


def test_an_empty_curve_may_have_any_start_bounds_sigma_and_context(expected):
    y = Y.copy()
    y[0] = np.nan
    top = y.max(1)
    bounds = np.stack([np.c_[0 * top, 2 * top], np.tile([0, 2], (6, 1))], 1)
    options = {"start": np.c_[top, np.ones(6)], "sigma": top, "nan_policy": "omit"}
    with pytest.warns(RuntimeWarning, match="^1 of 6 fits failed.\nNo sample is left to fit in example 0.$"):
        result = methods.solve(lambda x, _: decays(x), y, bounds, np.c_[top, top], **options)
    np.testing.assert_allclose(result.x[1:], expected[1:], rtol=1e-5)
    assert np.isfinite(result.x).all() and np.isinf(result.stderr[0]).all() and not result.confirmed[0]


@pytest.mark.parametrize("spoil", [lambda start: start, np.ma.masked_invalid])
def test_a_start_that_is_not_finite_is_replaced(spoil, expected):
    start = TRUTH.copy()
    start[2, 0] = np.nan
    with pytest.warns(RuntimeWarning, match="^The start is not finite in example 2"):
        result = methods.solve(decays, Y, BOUNDS, start=spoil(start), method="gauss-newton")
    np.testing.assert_allclose(result.x, expected, rtol=1e-5)
    with pytest.raises(ValueError, match="parameter 1 of every example"):
        methods.solve(decays, Y, BOUNDS, start=[1, np.nan])


@pytest.mark.parametrize("options", [{}, {"method": "bfgs"}, {"shared": [1], "method": "gauss-newton"}], ids=str)
def test_an_interrupt_at_any_time_leaves_the_best_points_and_no_false_success(options):
    calls = []

    def forward(x):
        calls.append(1)
        if len(calls) == last:
            raise KeyboardInterrupt
        return in_torch(x)

    last = 0
    with warnings.catch_warnings(action="ignore"):
        whole, total = methods.solve(forward, Y, BOUNDS, **options), len(calls)
    for last in (3, total // 3, total - 2, total):  # noqa: B007
        calls.clear()
        with pytest.raises(KeyboardInterrupt) as caught:
            methods.solve(forward, Y, BOUNDS, **options)
        result = caught.value.result
        found = np.isfinite(result.loss)
        np.testing.assert_allclose(result.loss[found], ((decays(result.x) - Y) ** 2).sum(1)[found] / 2)
        np.testing.assert_allclose(result.x[result.success], whole.x[result.success])
        assert found.all() or "shared" in options
    np.testing.assert_allclose(result.x, whole.x, rtol=1e-2)


@pytest.mark.parametrize("method", ["auto", "random-search", "cma-es"])
def test_a_numpy_model_gets_its_whole_budget(method):
    y = np.random.default_rng(100).normal(size=(4, 32))
    with warnings.catch_warnings(action="ignore"):
        result = methods.solve(
            lambda x: np.sin(x[:, :1] * T**2 + x[:, 1:]), y, [(0, 99), (0, 6)], None, None, method, budget=200
        )
    assert 0.9 * 800 <= result.calls <= 800


def test_numpy_functions_on_a_tensor_context_give_no_warnings():
    with warnings.catch_warnings(action="error"):
        result = methods.solve(lambda x, t: x * np.exp(-t), 3 * np.exp(-T)[None], [(0, 9)], T[None])
        assert result.x[0, 0] == pytest.approx(3) and result.stderr[0, 0] < 1e-9
