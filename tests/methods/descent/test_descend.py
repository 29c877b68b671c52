"""The public `descend`, against SciPy and against minima that are known exactly."""

import os
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.optimize
import torch

from methods import Method, Task, descend
from problems import Examples, Parameter, Problem

T = np.linspace(0, 3, 25)
NOISY = np.c_[[2.0, 3.0, 6.0]] * np.exp(-0.7 * T) + 0.05 * np.random.default_rng(100).normal(size=(3, 25))
LOW, HIGH = [0, 0.001], [5, 3]


class Decay(Problem):
    name = "decay"
    parameters = (Parameter("height", LOW[0], HIGH[0]), Parameter("rate", LOW[1], HIGH[1]))

    def forward(self, x, context):
        assert ((x >= x.new_tensor(LOW)) & (x <= x.new_tensor(HIGH))).all()
        return x[:, :1] * (-x[:, 1:] * x.new_tensor(T)).exp()


class CauchyDecay(Decay):
    def loss(self, output, target):
        return (output - target).square().log1p().sum(1) / 2


class SingleDecay(Decay):
    dtype = torch.float32


class Square(Problem):
    name = "square"
    parameters = (Parameter("root", -4, 4),)

    def forward(self, x, context):
        return torch.where(x < 3.5, x**2, torch.nan)


def decays(problem=Decay, budget=None):
    return Task(problem(), Examples({}, torch.tensor(NOISY, dtype=problem().dtype)), budget=budget)


def squares():
    return Task(Square(), Examples({}, torch.tensor([[1.0], [4.0], [9.0]], dtype=torch.float64)))


@pytest.mark.parametrize(
    ("problem", "loss", "rtol"), [(Decay, "linear", 1e-6), (CauchyDecay, "cauchy", 1e-6), (SingleDecay, "linear", 1e-3)]
)
def test_it_ends_where_scipy_does_within_the_ranges(problem, loss, rtol):
    task = decays(problem)
    ends = descend(task, [[1, 1], [-7, -1], [4, 99]])
    assert ends.x.dtype == ends.loss.dtype == task.start.dtype and ends.x[2, 0] == HIGH[0]
    options = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "bounds": (LOW, HIGH), "loss": loss}
    for x, found, y in zip(ends.x, ends.loss, NOISY, strict=True):
        expected = scipy.optimize.least_squares(lambda p, y=y: p[0] * np.exp(-p[1] * T) - y, [1, 1], **options)
        np.testing.assert_allclose(x, expected.x, rtol=rtol)
        assert found.item() == pytest.approx(expected.cost, rel=rtol)


@pytest.mark.parametrize("convert", [list, np.array, torch.tensor, lambda rows: list(torch.tensor(rows))])
def test_each_start_leads_to_its_own_minimum_on_its_own_example(convert):
    task = squares()
    ends = descend(task, convert([[-1.0], [1.0], [-3.0]]), convert([2, 2, 0]))
    assert ends.x.flatten().tolist() == pytest.approx([-3, 3, -1], abs=1e-12)
    assert task.best_loss.isfinite().tolist() == [True, False, True]


def test_the_starts_are_left_as_they_were_and_may_require_a_gradient():
    starts = torch.full((3, 1), 0.5, dtype=torch.float64, requires_grad=True)
    assert descend(squares(), starts).x.flatten().tolist() == pytest.approx([1, 2, 3])
    assert (starts == 0.5).all()


def test_a_start_that_diverges_stays_and_harms_no_other():
    ends = descend(squares(), [[3.75], [1.0]], [1, 1])
    assert ends.x.flatten().tolist() == pytest.approx([3.75, 2]) and ends.loss[0] == np.inf


def test_no_starts_cost_no_calls():
    task = decays()
    ends = descend(task, np.empty((0, 2)), [])
    assert (ends.x.shape, ends.loss.shape, task.calls) == ((0, 2), (0,), 0)


def test_steps_limits_the_calls():
    task = decays(CauchyDecay)
    descend(task, task.start, steps=2)
    assert task.calls == 3 * (1 + 2)


@pytest.mark.parametrize("budget", [5, 6, 9])
def test_the_points_reached_are_returned_when_the_budget_runs_out(budget):
    task, unlimited = decays(budget=budget), decays()
    ends = descend(task, task.start)
    assert task.calls_left == 0 and torch.equal(ends.loss, unlimited.loss(ends.x))
    assert (ends.loss < unlimited.loss(task.start)).all()


def test_starts_that_the_budget_does_not_reach_have_no_loss():
    ends = descend(decays(budget=1), [[1.0, 1.0]] * 4, [0] * 4)
    assert ends.loss.isinf().all() and ends.x.flatten().tolist() == pytest.approx([1] * 8)


def test_an_endless_loop_stops_at_a_limit_and_at_the_budget(run):
    @dataclass(frozen=True)
    class Endless(Method):
        name = "endless"

        def solve(self, task):
            with task.limit(10.5) as block:
                while True:
                    descend(task, task.start)
            assert block.cut_short and task.calls == 10
            while True:
                descend(task, task.start)

    outcome, _, _ = run("robotic-arm", Endless(), 3, seed=100, budget=30)
    assert outcome.exhausted and outcome.forward_calls == 90 and (outcome.loss < outcome.start_loss).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"starts": [1, 1]}, r"shape \(3, 2\), a row for each example, not \(2,\)"),
        ({"index": [0, 1]}, r"shape \(2, 2\), a row for each entry of the index, not \(3, 2\)"),
        ({"starts": [[1, 1], [1], [1, 1]]}, "starts must be a rectangular array"),
        ({"starts": [[1, 1], [1, np.nan], [1, 1]]}, "NaN or infinity, first in row 1"),
        ({"index": [0, 1, 3]}, "holds 3, but the examples are 0 to 2"),
        ({"index": [0, 1, -1]}, "holds -1"),
        ({"index": [0.0, 1.0, 2.0]}, "whole numbers"),
        ({"index": [True, True, True]}, "whole numbers"),
        ({"index": [[0, 1, 2]]}, r"shape \(1, 3\)"),
        ({"steps": 0}, "steps must be a whole number of at least 1"),
    ],
)
def test_bad_arguments_are_explained_before_any_call(change, message):
    task = decays()
    with pytest.raises(ValueError, match=message):
        descend(**{"task": task, "starts": task.start, **change})
    assert task.calls == 0


ON_A_DEVICE = """
import sys, torch, methods, problems
assert "numba" not in sys.modules
arm = problems.get("robotic-arm")
ends = []
for device in ("emu", "cpu"):
    task = methods.Task(arm, arm.sample(2, 100).to(device))
    ends.append(methods.descend(task, task.start + 0.1, torch.tensor([1, 0], device=device)))
    assert ends[-1].x.device.type == ends[-1].loss.device.type == device
assert torch.equal(ends[0].x.cpu(), ends[1].x) and ends[1].loss.max() < 1e-12
"""


@pytest.mark.slow
def test_it_works_on_a_device_and_loads_its_kernels_only_when_called(emulated_gpus):
    environment = os.environ | emulated_gpus("0")
    ended = subprocess.run([sys.executable, "-c", ON_A_DEVICE], env=environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
