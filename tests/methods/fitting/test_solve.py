import time

import numpy as np
import pytest
import torch

import methods
import methods.fitting.progress
from methods import solve

BOUNDS = [(0.5, 2), (0.1, 3)]
TRUTH = np.random.default_rng(0).uniform([0.6, 0.2], [1.9, 2.9], (6, 2))


def decay(x):
    return x[:, :1] * torch.exp(-x[:, 1:] * torch.linspace(0, 1, 8, dtype=x.dtype))


TARGETS = decay(torch.tensor(TRUTH)).numpy()


@pytest.mark.parametrize("convert", [np.float32, np.float64, torch.FloatTensor, torch.DoubleTensor])
def test_arrays_and_tensors_come_back_as_they_went_in(convert):
    targets = convert(TARGETS)
    result = solve(decay, targets, BOUNDS)
    assert type(result.x) is type(targets) and result.x.dtype == result.loss.dtype == targets.dtype
    np.testing.assert_allclose(result.x, TRUTH, rtol=1e-4)


@pytest.mark.parametrize("budget", [None, 50])
@pytest.mark.parametrize("name", methods.names())
def test_any_method_and_an_exact_count_of_calls(name, budget):
    simulated = []

    def forward(x, context):
        simulated.append(len(x))
        return decay(x) + context["level"][:, None]

    level = np.arange(6.0)
    method = methods.get(name, iterations=5) if name.startswith(("jpo", "supervised", "neural")) else name
    with torch.no_grad():
        result = solve(forward, TARGETS + level[:, None], BOUNDS, {"level": level}, method=method, budget=budget)
    assert result.calls == sum(simulated) <= 6 * (budget or np.inf)
    true_loss = 0.5 * ((decay(torch.tensor(result.x)).numpy() - TARGETS) ** 2).sum(1)
    np.testing.assert_allclose(result.loss, true_loss, rtol=1e-6, atol=1e-20)
    if budget is None:
        np.testing.assert_allclose(result.x, TRUTH, rtol=1e-4)


def test_scalar_targets_a_context_of_indices_and_a_start_for_each():
    table = torch.tensor([1.0, 4.0], dtype=torch.float64)
    result = solve(lambda x, row: table[row] * x[:, 0] ** 2, [4, 4], [(-3, 3)], [0, 1], [-1, 2.5], "bfgs")
    assert result.x.ravel() == pytest.approx([-2, 1])


def test_a_float32_module_with_float64_targets():
    torch.manual_seed(0)
    layer = torch.nn.Linear(2, 5)
    result = solve(layer, layer(torch.tensor(TRUTH).float()).detach().double().numpy(), BOUNDS)
    np.testing.assert_allclose(result.x, TRUTH, atol=1e-4)
    assert layer.weight.grad is None


def test_jpo_predicts_for_new_targets():
    known = np.random.default_rng(1).uniform([0.5, 0.1], [2, 3], (128, 2))
    result = solve(decay, decay(torch.tensor(known)), BOUNDS, method=methods.get("jpo", iterations=400))
    np.testing.assert_allclose(result.predict(TARGETS), TRUTH, atol=0.15)
    with pytest.raises(ValueError, match="shapes that were solved for"):
        result.predict(TARGETS[:, :5])
    with pytest.raises(ValueError, match='method="jpo"'):
        solve(decay, TARGETS, BOUNDS).predict(TARGETS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "bgfs"}, 'did you mean "bfgs"'),
        ({"bounds": [(2, 1), (0, 1)]}, r"bounds\[0\].*low < high"),
        ({"bounds": [(0, 1), (np.inf, np.inf)]}, r"bounds\[1\].*finite"),
        ({"bounds": (0, 1)}, "pairs"),
        ({"targets": np.where(np.arange(6)[:, None] == 4, np.nan, TARGETS)}, "first in row 4"),
        ({"targets": TARGETS[:0]}, "at least one row"),
        ({"targets": TARGETS[:, :7]}, r"targets need \(1, 7\)"),
        ({"context": np.zeros(5)}, "context must have 6 rows"),
        ({"start": [1, 1, 1]}, "start must have shape"),
        ({"start": [9, 1]}, "outside the bounds"),
        ({"budget": 0}, "budget"),
    ],
)
def test_bad_arguments_are_explained(change, message):
    with pytest.raises(ValueError, match=message):
        solve(**{"forward": decay, "targets": TARGETS, "bounds": BOUNDS, **change})


def test_progress_appears_only_on_long_work(capsys, monkeypatch):
    def slow(x):
        time.sleep(0.02)
        return decay(x)

    monkeypatch.setattr(methods.fitting.progress, "QUIET_SECONDS", 3600)
    solve(decay, TARGETS, BOUNDS, method="bfgs")
    monkeypatch.setattr(methods.fitting.progress, "QUIET_SECONDS", 0)
    solve(decay, TARGETS, BOUNDS, method="bfgs", progress=False)
    assert capsys.readouterr().err == ""
    solve(slow, TARGETS, BOUNDS, method="bfgs")
    assert "calls per example, median loss" in capsys.readouterr().err
