"""The arrays and models that people have at hand."""

import math
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import torch

import methods

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

T = np.arange(4.0)
TRUTH = np.array([[2.0, 3.0], [5.0, 1.0], [4.0, 2.0]])
BOUNDS = [(0, 9), (0, 9)]
Y = TRUTH[:, :1] + TRUTH[:, 1:] * T
GAP = np.arange(12).reshape(3, 4) == 7


def line(x):
    return x[:, :1] + x[:, 1:] * x.new_tensor(T)


def solve(forward=line, targets=Y, bounds=BOUNDS, method="levenberg-marquardt", **options):
    return methods.solve(forward, targets, bounds, method=method, **options)


@pytest.mark.parametrize(
    "targets",
    [
        Y.astype(">f8"),
        Y.astype(np.longdouble),
        Y.astype(np.uint16),
        Y.astype(np.float16),
        Y.astype(object),
        Y.astype(str),
        Y[::-1].copy()[::-1],
        np.rec.fromarrays(Y.T),
        [[Decimal(value) for value in row] for row in Y],
        list(torch.tensor(Y, requires_grad=True)),
        scipy.sparse.csr_array(Y),
        pd.DataFrame(Y).astype("Int64"),
        pd.DataFrame(Y).convert_dtypes(dtype_backend="pyarrow"),
        pd.Series(list(Y), index=[7, 8, 9]),
        [Y[0], Y[1, :2].tolist(), Y[2, :3]],
        list(np.ma.masked_array(np.where(GAP, -999, Y), GAP)),
    ],
)
def test_any_array_of_numbers(targets):
    np.testing.assert_allclose(solve(targets=targets).x, TRUTH, rtol=1e-5)


@pytest.mark.parametrize("targets", [pd.DataFrame(Y).astype("Float64").mask(GAP), np.where(GAP, None, Y).tolist()])
def test_missing_values_are_left_out_only_on_request(targets):
    np.testing.assert_allclose(solve(targets=targets, nan_policy="omit").x, TRUTH)
    with pytest.raises(ValueError, match=r'first in row 1.*nan_policy="omit"'):
        solve(targets=targets)


def test_a_gap_in_the_context_leaves_out_its_sample():
    context = {"t": np.where(GAP, np.nan, T)}
    result = solve(lambda x, c: x[:, :1] + x[:, 1:] * c["t"], Y + 50 * GAP, context=context, nan_policy="omit")
    np.testing.assert_allclose(result.x, TRUTH)


def test_a_sigma_for_each_example_and_scipys_bounds():
    result = solve(bounds=scipy.optimize.Bounds([0, 0], np.inf), sigma=[1, 2, 3], absolute_sigma=True)
    # Of a straight line: the variance of the slope is sigma^2 / sum (t - mean t)^2.
    np.testing.assert_allclose(result.stderr[:, 1], np.array([1, 2, 3]) / math.sqrt(5))


def overwriting(x):
    x[:, 1] *= 2
    return x[:, :1] + x[:, 1:] / 2 * T


@pytest.mark.parametrize(
    "forward",
    [
        lambda x: np.asarray(x) @ np.array([T**0, T]),
        lambda x: line(x).detach(),
        lambda x: line(x).numpy(),
        lambda p: p[0] + p[1] * torch.tensor(T),
        lambda p: np.polyval(p[::-1], T),
        lambda p: [math.fsum([p[0], p[1] * t]) for t in T],
        lambda p: p[0] + p[1].abs() * torch.tensor(T) if p[1] > 0 else p[0] + p[1] * torch.tensor(T),
        overwriting,
    ],
)
def test_any_way_to_write_a_model(forward):
    np.testing.assert_allclose(solve(forward, method="bfgs").x, TRUTH, rtol=1e-6)


def test_a_model_for_one_example_with_one_parameter_and_a_context():
    result = solve(lambda p, c: c["level"] + p[0] * T, bounds=[(0, 9)], context={"level": TRUTH[:, 0]})
    np.testing.assert_allclose(result.x, TRUTH[:, 1:])


def test_the_models_own_error_comes_through_with_advice():
    with pytest.raises(TypeError, match=r"(?s)missing 2 required.*curve_fit's f\(t, a, b\)"):
        solve(lambda t, a, b: a + b * t)
    with pytest.raises(NameError, match="misspelt"):
        solve(lambda x: np.exp(x) * misspelt)  # noqa: F821


def test_a_network_predicts_in_the_users_units():
    known = np.random.default_rng(0).uniform(1, 8, (64, 1))
    jpo, bounds = methods.get("jpo", iterations=100, refine=True), [(3, 3), (1e-9, 8e-9)]
    trained = solve(lambda x: x[:, :1] * 1e-9 + x[:, 1:] * x.new_tensor(T), 1e-9 * (3 + known * T), bounds, jpo)
    np.testing.assert_allclose(trained.predict([1e-9 * (3 + 4 * T)]), [[3, 4e-9]], rtol=0.1)
    with pytest.raises(ValueError, match="same bounds, sigma and gaps"):
        trained.predict(np.ma.masked_array(Y, GAP))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sigma": [1, 2]}, "sigma must be one number"),
        ({"sigma": np.where(GAP, 0, 1)}, "positive, but row 1 has 0"),
        ({"sigma": np.where(GAP, np.nan, 1)}, "positive, but row 1 has nan"),
        ({"sigma": np.ones((4, 4))}, "positive definite"),
        ({"sigma": [1, 2, 3], "targets": Y[:, :3]}, "one per sample or one per example"),
        ({"sigma": np.eye(3) + 1, "targets": Y[:, :3]}, "covariance matrix or each example's"),
        ({"forward": lambda x: x[:, 0] + x[:, 1] * T[:, None]}, r"shape \(4, 2\).*need \(2, 4\)"),
        ({"nan_policy": "propagate"}, "nan_policy must be"),
        ({"targets": np.where(GAP, np.inf, Y), "nan_policy": "omit"}, "infinity, first in row 1"),
        ({"targets": np.ma.masked_all(Y.shape)}, "nothing to fit"),
        ({"targets": pd.DataFrame({"name": ["a"], "y": [1]})}, "array of numbers.*'a'"),
        ({"targets": Y.astype("m8[s]")}, "durations"),
        ({"targets": Y[0]}, r"for one curve, pass \[curve\]"),
        ({"targets": Y + 0j}, "gave real numbers, but the targets are complex"),
        ({"targets": [Y[0], Y[1, :2], Y[2]], "context": [T, T[:3], T]}, "row 1 of context has 3 values"),
        ({"context": np.ma.masked_equal(TRUTH, 5)}, "does not tell which samples"),
        ({"bounds": ([0, 0], [5, 9])}, "fix a parameter or be curve_fit's"),
        ({"bounds": ([0, 0], [np.inf, np.inf])}, r"zip\(lows, highs\)"),
        ({"bounds": (0, [5, 9])}, r"zip\(lows, highs\)"),
        ({"bounds": [(0, np.nan), (0, 1)]}, r"bounds\[0\]"),
        ({"bounds": np.zeros((2, 2, 2))}, r"\(3, d, 2\)"),
        ({"bounds": None}, "give a start"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        solve(**change)
