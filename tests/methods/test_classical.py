import warnings

import numpy as np
import pytest
import scipy.optimize
import torch

import problems
from methods.jpo_fallback import outliers


def alone(problem, examples, i):
    context = {key: value[i : i + 1] for key, value in examples.context.items()}

    def loss_and_gradient(point):
        x = torch.tensor(point[None], requires_grad=True)
        loss = problem.loss(problem.forward(x, context), examples.target[i : i + 1])
        if not loss.isfinite():
            return np.inf, np.zeros(len(point))
        loss.backward()
        return loss.item(), x.grad[0].numpy()

    return loss_and_gradient


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("gtol", [0, 1e-5])
@pytest.mark.parametrize("name", ["wave-packet", "billiards", "ks", "robotic-arm"])
def test_bfgs_ends_where_scipy_ends_on_each_example_alone(run, name, gtol):
    outcome, task, examples = run(name, "bfgs", 12, gtol=gtol)
    evaluations = 0  # example 11 of ks leaps into divergence and recovers
    for i in range(12):
        function = alone(problems.get(name), examples, i)
        plain = scipy.optimize.minimize(function, task.start[i].numpy(), jac=True, method="BFGS", tol=gtol)
        evaluations += plain.nfev
        np.testing.assert_allclose(outcome.x[i], plain.x, rtol=1e-7, atol=1e-7)
    assert outcome.forward_calls <= evaluations


@pytest.mark.parametrize("name", ["wave-packet", "billiards"])
def test_bfgs_tanh_ends_where_scipy_ends_with_autograd_through_the_tanh(run, name):
    outcome, task, examples = run(name, "bfgs-tanh", 8, seed=100, gtol=1e-5)
    problem, mid, half = problems.get(name), (task.high + task.low) / 2, (task.high - task.low) / 2

    def loss_and_gradient(point, i):
        z = torch.tensor(point[None], requires_grad=True)
        context = {key: value[i : i + 1] for key, value in examples.context.items()}
        loss = problem.loss(problem.forward(mid + half * z.tanh(), context), examples.target[i : i + 1])
        return loss.item(), torch.autograd.grad(loss, z)[0][0].numpy()

    for i in range(8):
        start = ((task.start[i] - mid) / half).atanh().numpy()
        plain = scipy.optimize.minimize(loss_and_gradient, start, args=(i,), jac=True, method="BFGS")
        np.testing.assert_allclose(outcome.x[i], mid + half * torch.tensor(plain.x).tanh(), rtol=1e-5, atol=1e-6)
    assert not torch.allclose(outcome.x, run(name, "bfgs", 8, seed=100, gtol=1e-5)[0].x, rtol=1e-12)


def test_bfgs_sequential_gives_the_same_answers_with_one_example_in_each_simulation(run, ramp):
    batches = []

    class Watched(ramp):
        def forward(self, x, context):
            batches.extend([len(x)] * x.requires_grad)
            return super().forward(x, context)

    looped = run(Watched(), "bfgs-sequential", 5)[0]
    assert batches == [1] * looped.forward_calls
    bundled = run(ramp(), "bfgs", 5)[0]
    assert torch.equal(looped.x, bundled.x)
    assert looped.forward_calls == bundled.forward_calls


def test_bfgs_leaves_the_warning_filters_alone(run):
    before = list(warnings.filters)
    run("billiards", "bfgs", 32)
    assert warnings.filters == before


@pytest.mark.parametrize("method", ["bfgs", "gd", "levenberg-marquardt"])
def test_the_arm_reaches_zero_loss(run, method):
    assert run("robotic-arm", method, 8)[0].loss.max() < 1e-20


def test_levenberg_marquardt_agrees_with_minpack(run):
    problem = problems.get("wave-packet", frequency=0.02, width=60)
    outcome, _, examples = run(problem, "levenberg-marquardt", 4)
    assert outcome.gradient_calls == 0
    for x, target in zip(outcome.x, examples.target, strict=True):
        plain = scipy.optimize.least_squares(
            lambda t0, target=target: (problem.forward(torch.tensor(t0[None]), {})[0] - target).numpy(),
            [128.0],
            method="lm",
            ftol=1e-14,
            xtol=1e-14,
        )
        assert float(x) == pytest.approx(plain.x[0], abs=1e-4)


@pytest.mark.parametrize("method", ["multistart-bfgs", "differential-evolution"])
def test_global_searches_leave_the_plateau_that_holds_bfgs(run, method):
    assert run("billiards", "bfgs", 16)[0].loss.max() > 0.1
    assert run("billiards", method, 16, budget=300)[0].loss.max() < 1e-20


def test_outliers_by_hand():
    loss = torch.tensor([1.0, 2, 3, 4, 5, 12, 14, torch.inf, 3])  # median 4, deviation 1.48 * 2
    assert outliers(loss, 3).nonzero().flatten().tolist() == [6, 7]


def test_fallback_changes_only_outliers_and_only_for_the_better(run):
    plain, fallback = (
        run("robotic-arm", name, 32, iterations=30, learning_rate=1e-3, refine=False)[0].loss
        for name in ("jpo", "jpo-fallback")
    )
    chosen = outliers(plain, 3)
    assert chosen.any() and fallback[chosen].max() < 1e-20
    assert torch.equal(fallback[~chosen], plain[~chosen])


def test_fallback_records_that_the_budget_cut_its_training(run):
    assert run("robotic-arm", "jpo-fallback", 4, budget=100, iterations=200)[0].exhausted
    assert not run("robotic-arm", "jpo-fallback", 4, budget=1000, iterations=5, learning_rate=1e-3)[0].exhausted
