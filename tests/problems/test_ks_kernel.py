import math
import os
import subprocess
import sys

import pytest
import torch

import problems


def run(problem, x, initial, target):
    """The output, the loss, and its gradients with respect to x and to the initial state."""
    x, initial = x.clone().requires_grad_(), initial.clone().requires_grad_()
    output = problem.forward(x, {"initial": initial})
    loss = problem.loss(output, target)
    return output.detach(), loss.detach(), *torch.autograd.grad(loss.sum(), (x, initial))


def inputs(n):
    examples = problems.get("ks").sample(n + 1, seed=0)
    return examples.truth[1:], examples.context["initial"][:n], examples.target[:n]


def assert_engines_agree(options, x, initial, target):
    fast, plain = (run(problems.get("ks", engine=e, **options), x, initial, target) for e in ("fast", "torch"))
    for ours, definition in zip(fast, plain, strict=True):
        torch.testing.assert_close(ours, definition, rtol=0, atol=1e-10 * definition.abs().max())


@pytest.mark.parametrize("n", [1, 2, 4, 7, 13])
def test_the_kernel_matches_torch(n):
    assert_engines_agree({}, *inputs(n))


@pytest.mark.parametrize("steps", [1, 5])
def test_the_kernel_matches_torch_where_no_mode_is_damped_away(steps):
    x, _, target = inputs(5)
    rough = torch.randn(5, 128, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert_engines_agree({"domain_extent": 400, "duration": 0.25 * steps}, x, rough, target)


def test_an_example_has_the_same_bits_in_any_batch():
    problem, batch = problems.get("ks"), inputs(11)
    together = run(problem, *batch)
    for rows in ([0], [5], [10], [7, 2, 2, 9, 1], list(range(10, -1, -1))):
        for part, whole in zip(run(problem, *(values[rows] for values in batch)), together, strict=True):
            assert torch.equal(part, whole[rows])


def test_the_output_has_the_same_bits_without_a_gradient_and_from_strided_input():
    problem, (x, initial, target) = problems.get("ks"), inputs(6)
    output = problem.forward(x.T.contiguous().T, {"initial": initial.T.contiguous().T})
    assert torch.equal(output, run(problem, x, initial, target)[0])


def test_backward_can_run_twice_and_on_no_examples():
    problem, (x, initial, _) = problems.get("ks"), inputs(3)
    total = problem.forward(x.requires_grad_(), {"initial": initial}).square().sum()
    assert torch.equal(torch.autograd.grad(total, x, retain_graph=True)[0], torch.autograd.grad(total, x)[0])
    assert torch.autograd.grad(problem.forward(x[:0], {"initial": initial[:0]}).sum(), x)[0].eq(0).all()


def test_the_initial_state_may_be_overwritten_before_the_backward_pass():
    problem, (x, initial, target) = problems.get("ks"), inputs(3)
    expected = run(problem, x, initial, target)[2]
    loss = problem.loss(problem.forward(x.requires_grad_(), {"initial": initial}), target)
    initial.zero_()
    assert torch.equal(torch.autograd.grad(loss.sum(), x)[0], expected)


@pytest.mark.parametrize("engine", ["fast", "torch"])
def test_a_diverged_example_has_an_infinite_loss_and_harms_no_other(engine):
    problem, (x, initial, target) = problems.get("ks", engine=engine), inputs(9)
    healthy = run(problem, x, initial, target)
    x[0, 1], x[2, 0], x[5, 1], initial[6, 17] = 50, math.nan, math.inf, math.nan
    mixed = run(problem, x, initial, target)
    assert mixed[1][[0, 2, 5, 6]].tolist() == [math.inf] * 4
    others = [1, 3, 4, 7, 8]
    for after, before in zip(mixed, healthy, strict=True):
        assert torch.equal(after[others], before[others])


BOUNDS = """
import pytest, torch, problems
from problems.ks import kernel, scheme

for duration in (0.25, 1):
    for n in (1, 4, 7):
        problem = problems.get("ks", duration=duration)
        examples = problem.sample(n, seed=0)
        examples.truth[0] = torch.nan
        problem.forward(examples.truth.requires_grad_(), examples.context).sum().backward()

x, state = examples.truth.detach().numpy(), examples.target.numpy()
with pytest.raises(IndexError):  # the checks are really on: this tape is too short
    kernel._forward(x, state, *kernel._coefficients(scheme.discretise(22, 1, 4, 1, 0)), state.ravel(), state.copy())
"""


def test_the_kernel_stays_in_bounds(tmp_path):
    checked = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(tmp_path)}
    result = subprocess.run(
        [sys.executable, "-c", BOUNDS],
        env=os.environ | checked,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
