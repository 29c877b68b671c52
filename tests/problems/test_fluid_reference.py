import warnings
from dataclasses import replace

import pytest
import torch
from phi import math
from phi.physics import advect
from phiml import backend

from problems.fluid import reference, scheme
from problems.fluid.domain import SPACING
from problems.fluid.problem import Fluid


def distances(fluid, n):
    """The relative distances of the output and of the gradient from PhiFlow's, in the worst example."""
    examples, results = fluid.sample(n, seed=0), []
    for each in (fluid, replace(fluid, engine="phiflow")):
        x = (examples.truth + 0.5).requires_grad_()
        output = each.forward(x, examples.context)
        each.loss(output, examples.target).sum().backward()
        results.append((output.detach().flatten(1), x.grad))
    return [((a - b).norm(dim=1) / b.norm(dim=1)).max() for a, b in zip(*results, strict=True)]


def global_state():
    return backend.default_backend(), backend.get_precision(), list(warnings.filters)


@pytest.mark.parametrize(
    ("options", "bound"),
    [({}, 1e-4), ({"precision": "float64", "solve_tolerance": 1e-10, "discs": (), "boxes": ()}, 1e-6)],
)
def test_one_step_agrees_and_leaves_the_global_state(options, bound):
    before = global_state()
    output, gradient = distances(Fluid(duration=2, **options), n=2)
    assert output < bound
    assert gradient < 10 * bound
    assert global_state() == before


@pytest.mark.slow
def test_the_whole_run_agrees():
    output, gradient = distances(Fluid(), n=1)
    assert output < 1e-3
    assert gradient < 2e-2


def test_a_nan_stays_in_its_example():
    velocity = torch.randn(2, 2, 64, 64, generator=torch.Generator().manual_seed(0))
    velocity[0, 0, 5, 5] = torch.nan
    velocity.requires_grad_()
    last = Fluid(engine="phiflow", duration=2).evolve(velocity)
    last.square().sum().backward()
    assert last[0].isnan().all()
    assert (last[1] - Fluid(duration=2).evolve(velocity)[1]).abs().max() < 1e-3
    assert velocity.grad[1].isfinite().all()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_phiflow_clamps_a_whole_staggered_grid_half_a_cell_off():
    """Why the reference advects each component by itself."""
    ramp = torch.linspace(0.1, 0.4, 64)[:, None].expand(64, 64)
    velocity = torch.stack([ramp, 0 * ramp])[None]
    with backend.NUMPY, math.precision(32):
        grid = reference._to_grid(velocity.numpy())
        stock = advect.mac_cormack(grid, grid, SPACING).vector["x"].values.numpy("example,x,y")[0, 30, 30]
    # u_t = -u u_x lowers a rising ramp.
    expected = ramp[31, 30].item() * (1 - 0.3 / 63)
    assert scheme.advect(velocity)[0, 0, 31, 30].item() == pytest.approx(expected, abs=2e-5)
    assert stock == pytest.approx(ramp[31, 30].item(), abs=1e-6)
