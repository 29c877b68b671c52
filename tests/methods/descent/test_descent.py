import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import methods
import problems
from methods.descent.hessians import DenseBFGS, InverseBFGS, LimitedMemoryBFGS


@given(st.integers(0, 999), st.integers(1, 6), st.floats(1e-3, 10))
def test_a_step_solves_the_damped_system_within_its_radius(seed, d, radius):
    rng = np.random.default_rng(seed)
    root, gradient, free = rng.normal(size=(d, d)), rng.normal(size=(1, d)), rng.random((1, d)) < 0.8
    model = DenseBFGS(1, d)
    model.matrices[0] = root @ root.T
    (step,) = model.step(np.zeros(1, int), gradient, free, np.array([radius]))
    assert np.linalg.norm(step) <= radius * (1 + 1e-12) and not step[~free[0]].any()
    # For some damping and some length: (H + damping) step = -length gradient, in the free directions.
    columns = np.stack([step, gradient[0]], 1)[free[0]]
    if free.any():
        _, misfit = scipy.optimize.nnls(columns, -(model.matrices[0] @ step)[free[0]])
        assert misfit < 1e-9 and step @ gradient[0] < 0


@pytest.mark.parametrize("kind", [DenseBFGS, InverseBFGS, LimitedMemoryBFGS])
def test_conjugate_steps_recover_the_hessian_of_a_quadratic(kind):
    rng, rows = np.random.default_rng(0), np.zeros(1, int)
    root = rng.normal(size=(4, 4))
    hessian, model = 100 * (root @ root.T + np.eye(4)), kind(1, 4)
    model.reset(rows, np.ones(1))
    for axis in np.linalg.eigh(hessian)[1].T:
        model.update(rows, axis[None].copy(), (hessian @ axis)[None])
    gradient = 1e-6 * rng.normal(size=(1, 4))
    step = model.step(rows, gradient, np.ones((1, 4), bool), np.ones(1))
    np.testing.assert_allclose(step[0], -np.linalg.solve(hessian, gradient[0]), rtol=1e-6)


@pytest.mark.parametrize("bounds", [[(0, 5), (0, 3)], [(0, 1.8), (0, 3)]])
def test_gauss_newton_ends_where_scipy_does(bounds):
    t = np.linspace(0, 3, 25)
    targets = 2 * np.exp(-0.7 * t) + 0.05 * np.random.default_rng(0).normal(size=(5, 25))
    result = methods.solve(
        lambda x: x[:, :1] * (-x[:, 1:] * torch.tensor(t)).exp(), targets, bounds, method="gauss-newton"
    )
    for x, y in zip(result.x, targets, strict=True):
        tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "bounds": np.transpose(bounds)}
        expected = scipy.optimize.least_squares(lambda p, y=y: p[0] * np.exp(-p[1] * t) - y, [1, 1], **tight)
        np.testing.assert_allclose(x, expected.x, rtol=1e-6)


def test_another_loss_is_one_call_and_the_best_point_follows_the_problems():
    problem = problems.get("robotic-arm")
    task = methods.Task(problem, problem.sample(2, 100))
    height, gradient = task.other_loss_and_gradient(lambda output, target: output[:, 1], task.start)
    assert height.tolist() == [0, 0] and gradient.tolist() == [[1, -1, -0.5, 1]] * 2 and task.calls == 2
    assert torch.equal(task.best_loss, (task.target - torch.tensor([2, 0])).square().sum(1) / 2)


def test_every_block_gets_its_share_of_a_budget(run, monkeypatch):
    monkeypatch.setattr("methods.descent.trust_region.MAX_BLOCK_ROWS", 4)
    outcome, _, _ = run("robotic-arm", "gauss-newton", 16, budget=9)
    assert outcome.exhausted and (outcome.loss < outcome.start_loss).all()
