import os
import subprocess
import sys
from dataclasses import replace

import pytest
import torch

from problems.fluid.problem import Fluid

EXTREMES = [float("nan"), float("inf"), -float("inf"), 3e38, -1e30, 1e10, 3e9, -1e4]


def random_field(n, seed, dtype=torch.float64):
    return torch.randn(n, 2, 64, 64, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def evolve_with_gradient(fluid, velocity):
    velocity = velocity.clone().requires_grad_()
    last = fluid.evolve(velocity)
    last.backward(random_field(1, 1, last.dtype).expand_as(last))
    return last.detach(), velocity.grad


def forward_with_gradient(fluid, x, initial, target):
    x = x.clone().requires_grad_()
    output = fluid.forward(x, {"initial": initial})
    fluid.loss(output, target).sum().backward()
    return output.detach(), x.grad


def distance(ours, theirs):
    return ((ours - theirs).flatten(1).norm(dim=1) / theirs.flatten(1).norm(dim=1)).max()


@pytest.mark.parametrize(("n", "speed"), [(1, 0.3), (3, 3), (2, 60)], ids=["one", "odd", "leaving the box"])
@pytest.mark.parametrize(
    "obstacles",
    [{}, {"discs": (), "boxes": ()}, {"discs": ((100, 100, 20),), "boxes": ((0, 100, 20, 25),)}],
    ids=["default", "empty", "divided"],
)
def test_kernel_matches_torch_on_rough_fields(n, speed, obstacles):
    fluid = Fluid(duration=4, precision="float64", **obstacles)
    velocity = speed * random_field(n, 0)
    expected = evolve_with_gradient(replace(fluid, engine="torch"), velocity)
    for ours, theirs in zip(evolve_with_gradient(fluid, velocity), expected, strict=True):
        assert distance(ours, theirs) < 1e-9


@pytest.mark.parametrize(("precision", "value", "slope"), [("float64", 1e-10, 1e-8), ("float32", 1e-3, 2e-2)])
def test_kernel_matches_torch_over_a_whole_run(precision, value, slope):
    fluid = Fluid(precision=precision)
    examples = fluid.sample(3, seed=0)
    inputs = examples.truth + 0.5, examples.context["initial"], examples.target
    ours, theirs = (forward_with_gradient(each, *inputs) for each in (fluid, replace(fluid, engine="torch")))
    assert distance(ours[0], theirs[0]) < value
    assert distance(ours[1], theirs[1]) < slope


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_an_example_is_bit_identical_in_any_batch(precision):
    fluid = Fluid(precision=precision)
    examples = fluid.sample(19, seed=1)
    inputs = examples.truth + 0.3, examples.context["initial"], examples.target
    output, gradient = forward_with_gradient(fluid, *inputs)
    for rows in ([0], [18], [7, 2], [4, 4, 11, 0, 9]):
        part = forward_with_gradient(fluid, *(tensor[rows] for tensor in inputs))
        assert torch.equal(part[0], output[rows])
        assert torch.equal(part[1], gradient[rows])
    assert torch.equal(fluid.forward(inputs[0], examples.context), output)


@pytest.mark.parametrize("engine", ["fast", "torch"])
def test_extreme_input_stays_in_its_example(engine):
    fluid = Fluid(engine=engine, duration=6)
    ordinary = random_field(len(EXTREMES) + 1, 0, torch.float32)
    extreme = ordinary.clone()
    extreme[:-1, 1, 3, 60] = torch.tensor(EXTREMES)
    results = evolve_with_gradient(fluid, extreme)
    for ours, expected in zip(results, evolve_with_gradient(fluid, ordinary), strict=True):
        assert torch.equal(ours[-1], expected[-1])
        assert ours[:3].flatten(1).isnan().any(1).all()
    assert results[0][5:].isfinite().all()


def test_a_graph_keeps_its_tape_while_other_runs_come_and_go():
    fluid, velocity = Fluid(duration=4, precision="float64"), random_field(1, 0).requires_grad_()
    total = fluid.evolve(velocity).square().sum()
    (first,) = torch.autograd.grad(total, velocity, retain_graph=True)
    evolve_with_gradient(fluid, random_field(40, 2) * torch.nan)
    assert torch.equal(fluid.evolve(velocity).square().sum(), total)
    assert torch.equal(first, torch.autograd.grad(total, velocity)[0])


BOUNDS_SCRIPT = """
import sys
import numba, numpy as np, pytest, torch
from problems.fluid.gather import load, sum_lanes
from problems.fluid.problem import Fluid

velocity = torch.randn(1, 2, 64, 64, generator=torch.Generator().manual_seed(0))
velocity = (velocity * torch.tensor([1, 30, *map(float, sys.argv[1:])])[:, None, None, None]).requires_grad_()
for fluid in Fluid(duration=4), Fluid(duration=4, discs=((0, 0, 2), (100, 100, 2))):
    fluid.evolve(velocity).sum().backward()
assert "phi" not in sys.modules and "phiml" not in sys.modules

with pytest.raises(IndexError):
    numba.njit(lambda array: sum_lanes(load(array, 1)))(np.zeros(8))
"""


def test_no_access_is_out_of_bounds(tmp_path):
    environment = {**os.environ, "NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", BOUNDS_SCRIPT, *map(str, EXTREMES)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
