import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import torch

import problems
from problems.fluid import scheme
from problems.fluid.domain import build_domain, solid_cells
from problems.fluid.problem import Fluid

ENGINES = ["fast", "torch"]


@pytest.fixture(scope="module")
def pairs():
    return Fluid(precision="float64").training_pairs(2, seed=0)


def noise_field(pairs):
    return scheme.to_faces(torch.cat([pairs.hidden["lower"], pairs.context["initial"]], 3))


def test_examples_have_the_stated_shapes_and_noise(pairs):
    examples = problems.get("fluid").sample(2, seed=0)
    assert examples.target.shape == examples.context["initial"].shape == (2, 2, 64, 32)
    assert examples.target.dtype == torch.float32
    assert list(examples.context) == ["initial"]
    noise = torch.cat([pairs.hidden["lower"], pairs.context["initial"]], 3).numpy()
    np.testing.assert_allclose(noise.mean((2, 3)), 0, atol=1e-12)
    np.testing.assert_allclose(noise.std((2, 3)), 0.5)
    # The filter exp(-(20 f)^2 / 2) gives the correlation exp(-(pi d / 20)^2) at the distance d.
    correlation = (noise * np.roll(noise, 3, 2)).mean() / 0.25
    assert correlation == pytest.approx(np.exp(-((np.pi * 3 * 100 / 64 / 20) ** 2)), abs=0.06)


def test_forward_takes_the_hidden_half_as_zero(pairs):
    fluid = Fluid(precision="float64")
    output = fluid.forward(pairs.x, pairs.context)
    assert torch.equal(output, fluid.observe(pairs.x, pairs.context, {"lower": pairs.hidden["lower"] * 0}))
    assert (fluid.loss(output, pairs.target) > 1).all()


def test_the_blast_is_the_stated_gaussian(pairs):
    fluid = Fluid(precision="float64", duration=2)
    faces, centres = torch.arange(64.0).double() * 100 / 64, torch.arange(0.5, 64).double() * 100 / 64
    u = 3 * torch.exp(-((faces[:, None] - 41) ** 2 + (centres - 12) ** 2) / 50)
    v = 7 * torch.exp(-((centres[:, None] - 41) ** 2 + (faces - 12) ** 2) / 50)
    expected = scheme.to_centres(fluid.evolve(torch.stack([u, v])[None]))[..., 32:]
    output = fluid.forward(torch.tensor([[41.0, 3, 7]]), {"initial": torch.zeros(1, 2, 64, 32)})
    torch.testing.assert_close(output, expected, atol=1e-10, rtol=0)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("precision", "bound"), [("float32", 1e-5), ("float64", 1e-12)])
def test_no_divergence_and_no_flow_into_obstacles_or_walls(pairs, engine, precision, bound):
    fluid = Fluid(engine=engine, precision=precision)
    u, v = np.pad(fluid.evolve(noise_field(pairs).to(fluid.dtype))[0].numpy(), ((0, 0), (0, 1), (0, 1)))
    assert np.abs(u).max() > 0.1
    assert np.abs(np.diff(u, axis=0)[:, :64] + np.diff(v, axis=1)[:64]).max() < bound
    x, y = np.meshgrid(*[(np.arange(64) + 0.5) * 100 / 64] * 2, indexing="ij")
    discs = (np.hypot(x - 30, y - 45) <= 7) | (np.hypot(x - 52, y - 72) <= 6)
    i, j = np.nonzero(discs | ((abs(x - 68) <= 8) & (abs(y - 42) <= 4)))
    assert not np.concatenate([u[i, j], u[i + 1, j], v[i, j], v[i, j + 1], u[0], v[:, 0]]).any()


@pytest.mark.parametrize(
    ("discs", "boxes"),
    [(Fluid.discs, Fluid.boxes), ((), ()), (((0, 0, 20), (50, 50, 9)), ((0, 100, 48, 53),))],
    ids=["default", "empty", "divided"],
)
def test_the_projection_is_the_nearest_flow_without_divergence(discs, boxes):
    domain = build_domain(discs, boxes)
    velocity = np.random.default_rng(0).standard_normal((1, 2, 64, 64))
    difference, identity = scipy.sparse.eye(64, k=1) - scipy.sparse.eye(64), scipy.sparse.eye(64)
    both = [scipy.sparse.kron(difference, identity), scipy.sparse.kron(identity, difference)]
    divergence = scipy.sparse.hstack(both) @ scipy.sparse.diags(domain.passable.ravel())
    damped = (velocity * domain.damping).ravel()
    expected = damped - scipy.sparse.linalg.lsqr(divergence, divergence @ damped, atol=1e-13, btol=1e-13)[0]
    projected = scheme.simulate(domain, torch.tensor(velocity), steps=0)
    np.testing.assert_allclose(projected.flatten(), expected, atol=1e-9)


def test_advection_carries_a_profile_with_the_stream():
    def bump(centre):
        return 1e-6 * torch.exp(-((torch.arange(64.0).double()[:, None] - centre) ** 2) / 50)

    velocity = torch.stack([torch.full((64, 64), 0.4).double(), bump(30).expand(64, 64)])[None]
    for _ in range(10):
        velocity = scheme.advect(velocity)
    assert (velocity[0, 1, :, 32] - bump(34)[:, 0]).abs().max() < 0.03e-6


def test_a_mirrored_blast_gives_the_mirrored_flow():
    fluid = Fluid(discs=(), boxes=(), precision="float64")
    x = torch.tensor([[40.0, 2, 7], [60, -2, 7]])
    left, right = fluid.forward(x, {"initial": torch.zeros(2, 2, 64, 32)})
    torch.testing.assert_close(left, torch.stack([-right[0], right[1]]).flip(1), atol=1e-8, rtol=0)


@pytest.mark.parametrize("engine", ENGINES)
def test_gradient_matches_finite_differences(pairs, engine):
    fluid = Fluid(engine=engine, precision="float64")

    def loss(x):
        context = {"initial": pairs.context["initial"][1:].expand(len(x), -1, -1, -1)}
        return fluid.loss(fluid.forward(x, context), pairs.target[1:])

    x = pairs.x[1:].clone().requires_grad_()
    loss(x).backward()
    # The step is small because the clamp's limits jump where a departure point changes cell.
    step = 1e-8 * torch.eye(3).double()
    with torch.no_grad():
        torch.testing.assert_close(x.grad[0], (loss(x + step) - loss(x - step)) / 2e-8, rtol=1e-4, atol=1e-4)


def test_bfgs_recovers_the_blast_when_nothing_is_hidden(pairs):
    fluid, context = Fluid(), {"initial": pairs.context["initial"][:1]}
    truth = [45.0, 1.5, 7.0]
    target = fluid.forward(torch.tensor([truth]), context)

    def loss_and_gradient(point):
        x = torch.tensor(point[None], requires_grad=True)
        loss = fluid.loss(fluid.forward(x, context), target)
        loss.backward()
        return loss.item(), x.grad[0].numpy()

    np.testing.assert_allclose(scipy.optimize.minimize(loss_and_gradient, [50, 0, 5], jac=True).x, truth, atol=0.1)


@pytest.mark.parametrize("engine", ENGINES)
def test_runs_on_another_device(engine):
    x = torch.empty(3, 3, device="meta", requires_grad=True)
    output = Fluid(engine=engine, duration=2).forward(x, {"initial": torch.empty(3, 2, 64, 32, device="meta")})
    output.sum().backward()
    assert output.is_meta
    assert (output.shape, x.grad.shape) == ((3, 2, 64, 32), (3, 3))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_x_may_have_any_float_type(pairs, dtype):
    x = torch.tensor([[40, 1, 6], [64, -2, 3]], dtype=dtype, requires_grad=True)
    fluid = Fluid(duration=4)
    output = fluid.forward(x, pairs.context)
    output.sum().backward()
    assert torch.equal(output, fluid.forward(x.detach().float(), pairs.context))
    assert (output.dtype, x.grad.dtype) == (torch.float32, dtype)


def test_obstacles_can_be_given_as_lists():
    fluid = problems.get("fluid", discs=[], boxes=[[0, 25, 0, 50]])
    assert solid_cells(fluid.discs, fluid.boxes).sum() == 16 * 32


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 3}, "does not divide"),
        ({"dt": 1e-9}, "at most"),
        ({"engine": "quick"}, "engine"),
        ({"smoothing": 1e6}, "leaves no noise"),
        ({"blast_height": 200}, "must lie in the box"),
        ({"discs": [[30, 45, -7]]}, "covers no cell"),
        ({"boxes": [[76, 60, 38, 46]]}, "covers no cell"),
        ({"boxes": [[0, 100, 40, 100]]}, "no fluid"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        problems.get("fluid", **options)


def test_bad_inputs_are_named():
    with pytest.raises(ValueError, match='"initial"'):
        Fluid().forward(torch.zeros(1, 3), {})
    with pytest.raises(ValueError, match=r"shape \(1, 2, 64, 32\)"):
        Fluid().forward(torch.zeros(1, 3), {"initial": torch.zeros(1, 2, 32, 64)})
