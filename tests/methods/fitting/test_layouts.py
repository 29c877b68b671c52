"""Labels, maps, and bounds that can be read in two ways."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import Bounds

import methods

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

T = np.arange(5.0)
BOUNDS = [(-9, 99), (-9, 9)]
RNG = np.random.default_rng(100)
NAMES, TIMES = list("abcde"), [f"t{k}" for k in range(5)]
Y = pd.DataFrame(RNG.normal(size=(5, 5)), NAMES, TIMES)
AXES = pd.DataFrame(RNG.normal(size=(5, 5)), NAMES, TIMES)


def line(x, t=T):
    return x[:, :1] + x[:, 1:] * torch.as_tensor(t)


def solve(targets, bounds=BOUNDS, forward=line, **options):
    return methods.solve(forward, targets, bounds, method="gauss-newton", **options)


def assert_same(result, other):
    np.testing.assert_allclose(result.x.reshape(other.x.shape), other.x, rtol=1e-6)
    np.testing.assert_allclose(result.stderr.reshape(other.x.shape), other.stderr, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "labelled", "plain"),
    [
        ("context", AXES.iloc[::-1, ::-1], AXES.to_numpy()),
        ("context", pd.concat([AXES.rename(index=str.upper), AXES]), AXES.to_numpy()),
        ("context", AXES.reset_index(drop=True), AXES.to_numpy()),
        ("sigma", AXES.abs().iloc[[1, 0, 2, 4, 3], ::-1], AXES.abs().to_numpy()),
        ("sigma", AXES["t0"].abs()[::-1], AXES[["t0"]].abs().to_numpy()),
        ("sigma", AXES.loc["a"].abs()[::-1], AXES.loc[["a"]].abs().to_numpy()),
    ],
)
def test_pandas_labels_are_aligned(name, labelled, plain):
    assert_same(
        solve(Y, **{name: labelled}, absolute_sigma=True), solve(Y.to_numpy(), **{name: plain}, absolute_sigma=True)
    )


def test_a_start_is_aligned_with_the_examples_and_with_the_bounds():
    bounds = pd.DataFrame([(-3, 3), (5, 9)], ["root", "other"])
    start = pd.DataFrame({"other": 6.0, "root": [1, -1, -1, 1, 1]}, NAMES)[::-1]
    result = solve(pd.Series(4.0, NAMES), bounds, lambda x: x[:, 0] ** 2, start=start)
    np.testing.assert_allclose(result.x[:, 0], [2, -2, -2, 2, 2])


@pytest.mark.parametrize(
    ("targets", "context"),
    [
        (Y, AXES.rename(index={"a": "z"})),
        (Y.set_axis(list("aabcd")), AXES.set_axis(list("abacd"))),
        (Y.reset_index(drop=True)[::-1], AXES.reset_index(drop=True)),
    ],
)
def test_labels_that_cannot_be_aligned_with_certainty_are_refused(targets, context):
    with pytest.raises(ValueError, match=r"labels of context\['t'\].*to_numpy"):
        solve(targets, forward=lambda x, c: line(x, c["t"]), context={"t": context})


def test_xarray_is_aligned_by_dimension_and_by_label():
    xr = pytest.importorskip("xarray")
    coordinates = {"y": [10, 20, 30], "x": [1, 2, 3], "time": T}
    y, axes = (xr.DataArray(RNG.normal(size=(3, 3, 5)), coordinates) for _ in range(2))
    sigma = xr.DataArray([1.0, 2.0, 3.0], {"x": [3, 1, 2]})
    options = {"batch_ndim": 2, "absolute_sigma": True}
    shuffled = xr.Dataset({"t": axes.transpose("time", "x", "y").isel(y=[2, 0, 1], time=[4, 3, 2, 1, 0])})
    result = solve(y, forward=lambda x, c: line(x, c["t"]), context=shuffled, sigma=sigma, **options)
    assert_same(result, solve(y.values, context=axes.values, sigma=np.reshape([2, 3, 1], (1, 3, 1)), **options))
    assert_same(solve(y, context=axes[0, 0], **options), solve(y, context=axes[0, 0] + 0 * y, **options))


VOLUME = np.asfortranarray(RNG.normal(size=(2, 3, 4, 5)))
POSITIVE = RNG.uniform(1, 2, VOLUME.shape)


@pytest.mark.parametrize(
    ("name", "mapped", "flat"),
    [
        ("context", POSITIVE, POSITIVE.reshape(24, 5)),
        ("sigma", POSITIVE, POSITIVE.reshape(24, 5)),
        ("sigma", POSITIVE[..., 0], POSITIVE[..., 0].ravel()),
        ("sigma", POSITIVE[0, 0, 0], POSITIVE[0, 0, 0]),
        ("sigma", np.eye(5) + 0.5, np.eye(5) + 0.5),
        ("start", POSITIVE[..., :2], POSITIVE[..., :2].reshape(24, 2)),
        ("bounds", 9 * POSITIVE[..., :2, None] * [-1, 1], 9 * POSITIVE[..., :2].reshape(24, 2, 1) * [-1, 1]),
        ("shared", [1], [1]),
    ],
)
def test_a_volume_is_fitted_as_its_rows_are(name, mapped, flat):
    result = solve(VOLUME, batch_ndim=3, absolute_sigma=True, **{name: mapped})
    assert_same(result, solve(VOLUME.reshape(24, 5), absolute_sigma=True, **{name: flat}))
    assert result.covariance.shape == (2, 3, 4, 2, 2)
    assert {getattr(result, key).shape for key in ("loss", "status", "success", "confirmed")} == {(2, 3, 4)}


def test_masked_voxels_cost_no_calls_and_are_named_by_their_index(tmp_path):
    volume = np.where(np.arange(24).reshape(2, 3, 4, 1) < 23, np.nan, VOLUME)
    np.save(tmp_path / "volume.npy", volume)
    with pytest.warns(RuntimeWarning, match=r"No sample is left to fit in examples \(0, 0, 0\), \(0, 0, 1\)"):
        result = solve(np.load(tmp_path / "volume.npy", "r"), batch_ndim=3, nan_policy="omit")
    assert result.calls == solve(VOLUME[1, 2, 3:]).calls and result.success.sum() == 1
    with pytest.raises(ValueError, match=r"first in row \(0, 0, 0\)"):
        solve(volume, batch_ndim=3)
    with pytest.raises(ValueError, match=r"context must have the leading axes \(2, 3, 4\)"):
        solve(VOLUME, context=np.ones((24, 5)), batch_ndim=3)


def test_the_result_does_not_follow_later_changes_to_the_targets():
    y = np.array([1 + 2 * T])
    result = solve(y, sigma=1, absolute_sigma=True)
    y[:] = 0
    assert result.stderr[0, 1] == pytest.approx(10**-0.5)


LINES = [5 + 3 * T]


@pytest.mark.parametrize(
    "bounds", [([0, 0.1], [10, 20]), ((0, 0.1), (10, 20)), [[0, 0.1], [10, 20]], np.array([[0, 0.1], [10, 20]])]
)
def test_bounds_that_look_like_curve_fits_keep_their_meaning_with_a_warning(bounds):
    with pytest.warns(RuntimeWarning, match=r"curve_fit's .*scipy.optimize.Bounds") as caught:
        assert solve(LINES, bounds).x[0, 1] == 10
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("bounds", "start"),
    [
        (Bounds([0, 0.1], [10, 20]), None),
        (Bounds(0, 10), [1, 1]),
        ([(0, 9), (1, 20)], None),
        ([[0, 9], [1, 20]], None),
        (([0, 9], [1, 20]), [4, 4]),
        (((0, 9), (0, 20)), None),
    ],
)
def test_bounds_that_can_be_read_in_one_way_give_no_warning(bounds, start):
    np.testing.assert_allclose(solve(LINES, bounds, start=start).x, [[5, 3]])
