"""The status of a fit tells whether it reached a minimum."""

import pickle
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

import methods
from methods import solve

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

T = torch.linspace(0, 4, 24, dtype=torch.float64)
TRUTH = np.array([[2.0, 0.4], [6.5, 1.3], [4.0, 0.7]])
BOUNDS = [(1, 9), (0, 2)]
QUICK = methods.get("auto", calls=150)


def decay(x):
    return x[:, :1] * torch.exp(-x[:, 1:2] * T)


Y = decay(torch.tensor(TRUTH)).numpy()
NOISY = Y + 0.02 * np.random.default_rng(0).normal(size=Y.shape)


def failing(message, *arguments, **options):
    with pytest.warns(RuntimeWarning, match=message) as caught:
        result = solve(*arguments, **options)
    assert len(caught) == 1 and caught[0].filename == __file__
    return result


@pytest.mark.parametrize("start", [None, [1, 1]])
@pytest.mark.parametrize("ends", [(-1e9, 1e9), (0, 1e9), (0, 1e30), (0, None), (-np.inf, np.inf), (None, 50)])
def test_very_wide_bounds_count_as_none(ends, start):
    result = solve(decay, Y, [ends] * 2, start=start, method=QUICK)
    np.testing.assert_allclose(result.x, TRUTH, rtol=1e-6)
    assert result.success.all()


@pytest.mark.parametrize("truth", [[3e5, 0.5], [-40, 0.5], [2e-7, 0.5], [3, -0.2]])
def test_an_answer_far_from_the_start(truth):
    result = solve(
        decay,
        decay(torch.tensor([truth], dtype=torch.float64)),
        None,
        start=[1, 1],
        method=methods.get("auto", calls=400),
    )
    np.testing.assert_allclose(result.x[0], truth, rtol=1e-6)


def test_without_bounds_a_start_chooses_the_sign():
    truth = torch.linspace(0.5, 6, 12, dtype=torch.float64)[:, None]
    for sign in (1, -1):
        result = solve(lambda x: (-((T / x) ** 2)).exp(), (-((T / truth) ** 2)).exp(), None, start=[sign])
        torch.testing.assert_close(result.x, sign * truth)


@pytest.mark.parametrize("units", [[1e-9] * 3, [1e20] * 3, [1e-12, 1, 1e3]])
def test_bfgs_in_any_unit(units):
    result = solve(lambda x, unit: unit * decay(x), np.c_[units] * Y, BOUNDS, np.c_[units], method="bfgs")
    np.testing.assert_allclose(result.x, TRUTH, rtol=1e-6)
    result = solve(lambda x: decay(x / units[0]), Y, np.multiply(BOUNDS, units[0]), method="bfgs")
    np.testing.assert_allclose(result.x / units[0], TRUTH, rtol=1e-6)


@pytest.mark.parametrize("method", ["bfgs", "gd", "levenberg-marquardt"])
def test_a_start_where_the_model_is_not_finite(method):
    result = failing("3 of 3 fits failed.\ndiverged", lambda x: decay((x - 20).sqrt()), Y, BOUNDS, method=method)
    assert list(result.status) == ["diverged"] * 3 and not result.success.any() and np.isinf(result.stderr).all()


@pytest.mark.parametrize("method", [methods.get("auto", calls=600), "bfgs"])
def test_a_parameter_of_a_step_function_is_stuck(method):
    def stairs(x):
        return decay(torch.stack([x[:, 0], (3 * x[:, 1]).round() / 3], 1))

    result = failing("stuck: examples 0, 1, 2", stairs, NOISY, BOUNDS, method=method)
    assert np.isinf(result.stderr[:, 1]).all()


def test_a_gradient_that_is_cut_off_is_replaced():
    result = solve(lambda x: decay(torch.stack([x[:, 0], x[:, 1].detach()], 1)), Y, BOUNDS, method="bfgs")
    np.testing.assert_allclose(result.x, TRUTH, rtol=1e-6)


def test_a_model_that_is_not_finite_in_a_gap():
    t = torch.arange(6.0).double()
    targets = np.ma.masked_invalid((2 * (1.5 * t).log())[None].numpy())
    result = solve(lambda x: x[:, :1] * (x[:, 1:] * t).log(), targets, [(1, 4), (1, 3)], method="bfgs")
    np.testing.assert_allclose(result.x, [[2, 1.5]], rtol=1e-6)


def test_a_plateau_and_a_saddle_are_no_minima():
    for rate in (60, 100, 150, 900):
        idle = methods.get("gd", iterations=1, first_step=1e-12)
        assert not failing("stuck", decay, NOISY[:1], [(1, 9), (0, 1000)], None, [NOISY[0, 0], rate], idle).success

    def two_terms(x):
        return torch.exp(-x[:, :1] * T) + torch.exp(-x[:, 1:] * T)

    targets = two_terms(torch.tensor([[0.2, 1.8]]))
    assert not failing("stuck", two_terms, targets, [(0, 2)] * 2, method=methods.get("gd", iterations=99)).success


def test_a_minimum_where_the_slope_vanishes():
    result = solve(lambda x: (x - 0.3) ** 2 + 1, [[0.5]], [(-1, 2)], method="bfgs", start=[1.1])
    assert result.x[0, 0] == pytest.approx(0.3, abs=1e-6)


def test_a_random_model_is_no_success():
    generator = torch.Generator().manual_seed(0)
    failing("stuck", lambda x: decay(x) + torch.rand(len(x), 1, generator=generator), Y, BOUNDS, method="bfgs")


@pytest.mark.parametrize("targets", [Y, NOISY])
@pytest.mark.parametrize(
    ("amplitude", "undetermined"),
    [
        (lambda a, b: a * b, [True, False, True]),
        (lambda a, b: a + b.exp(), [True, False, True]),
        (lambda a, b: a, [False, False, True]),
    ],
)
def test_what_the_data_do_not_determine_has_an_infinite_error(amplitude, undetermined, targets):
    def forward(x):
        return amplitude(x[:, :1], x[:, 2:]) * torch.exp(-x[:, 1:2] * T)

    options = {"sigma": 0.02, "absolute_sigma": True, "method": QUICK}
    result = solve(forward, targets, [(-1, 9), (0, 2), (0.5, 2)], **options)
    assert np.isinf(result.stderr).tolist() == [undetermined] * 3 and result.success.all()
    np.testing.assert_allclose(result.stderr[:, 1], solve(decay, targets, BOUNDS, **options).stderr[:, 1], rtol=1e-4)


def test_too_few_samples():
    targets = NOISY.copy()
    targets[0], targets[1, 2:] = np.nan, np.nan
    result = failing("No sample is left to fit in example 0", decay, targets, BOUNDS, nan_policy="omit")
    assert result.success.tolist() == [False, True, True]
    assert np.isinf(result.stderr).all(1).tolist() == [True, True, False]


def test_auto_with_options_keeps_the_bounds_and_leaving_them_gives_a_warning():
    result = solve(decay, Y, [(1, 3), (0, 2)], method=methods.get("auto", calls=300))
    assert result.x[1:, 0].tolist() == [3, 3] and list(result.status) == ["converged", "at-bound", "at-bound"]
    result = failing("outside the bounds.*examples 1, 2", decay, Y, [(1, 3), (0, 2)], method="bfgs")
    np.testing.assert_allclose(result.x, TRUTH, rtol=1e-6)


@dataclass(frozen=True)
class Free(methods.Method):
    name = "free"
    confine: bool = False

    def solve(self, task):
        return methods.get("gauss-newton", confine=self.confine).solve(task)


@dataclass(frozen=True)
class Bounded(Free):
    confine: bool = True


@pytest.mark.parametrize(
    "method",
    [
        methods.get("auto", confine=False),
        methods.get("gauss-newton", confine=False, max_iterations=99, refine=False),
        methods.get("gauss-newton", Confine="false"),
        replace(methods.get("auto", confine=False), share=False),
        replace(methods.get("gauss-newton"), refine=False, confine=False),
        pickle.loads(pickle.dumps(methods.get("gauss-newton", confine=False))),
        Bounded(confine=False),
    ],
)
def test_an_explicit_confine_false_lets_the_fit_leave_the_bounds(method):
    result = failing("outside the bounds.*examples 1, 2", decay, Y, [(1, 3), (0, 2)], start=[3.5, 1], method=method)
    np.testing.assert_allclose(result.x, TRUTH, rtol=1e-6)


@pytest.mark.parametrize(
    "method",
    ["gauss-newton", methods.get("gauss-newton", confine=True), replace(QUICK, share=False), Free(), Bounded()],
)
def test_the_bounds_are_hard_unless_confine_is_turned_off(method):
    assert solve(decay, Y, [(1, 3), (0, 2)], method=method).x[1:, 0].tolist() == [3, 3]


def test_with_every_parameter_fixed_the_loss_is_scored():
    result = solve(decay, NOISY, np.stack([TRUTH, TRUTH], -1))
    np.testing.assert_allclose(result.loss, ((NOISY - Y) ** 2).sum(1) / 2)
    assert (result.x == TRUTH).all() and not result.stderr.any()


@pytest.mark.parametrize("budget", [2, 5, 16])
@pytest.mark.parametrize("bounds", [BOUNDS, [(0, None)] * 2])
@pytest.mark.parametrize("method", ["auto", "gd"])
def test_a_budget_covers_differences_and_verdicts(method, bounds, budget):
    simulated = Counter()

    def forward(x):
        simulated["rows"] += len(x)
        return x[:, :1] * np.exp(-x[:, 1:] * T.numpy())

    result = failing("out-of-calls", forward, NOISY, bounds, method=method, budget=budget)
    assert result.calls == simulated["rows"] <= 3 * budget and set(result.status) <= {"out-of-calls", "converged"}


def test_an_example_that_was_never_simulated_has_not_diverged():
    result = failing("out-of-calls", decay, NOISY, BOUNDS, method=methods.get("supervised", iterations=1), budget=2)
    assert set(result.status) == {"out-of-calls"}


def test_errors_are_not_computed_from_a_model_that_has_changed():
    gain = [1.0]
    result = solve(lambda x: gain[0] * decay(x), Y, BOUNDS, sigma=1, absolute_sigma=True)
    gain[0] = 2.0
    with pytest.raises(ValueError, match="no longer gives"):
        _ = result.stderr
