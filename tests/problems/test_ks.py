import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import problems

ENGINES = ["fast", "torch"]


WIDE = {"wavenumbers": "cycles", "forcing_at": "centres", "noise_filter": "inverse-square"}


def stiff_solution(alpha, beta, initial, duration, extent, wide=False):
    """The equation with dense differentiation matrices, by SciPy's BDF."""
    x = np.linspace(0, extent, 257)[1::2] if wide else extent * np.arange(128) / 128
    k = (1 if wide else 2 * np.pi) * np.fft.fftfreq(128, extent / 128)
    first, second, fourth = (
        np.fft.ifft((1j * k[:, None]) ** order * np.fft.fft(np.eye(128), axis=0), axis=0).real for order in (1, 2, 4)
    )
    linear = -second - fourth
    forcing = 0.1 * np.cos(x) - 0.01 * np.cos(x / 16) * (1 - 2 * np.sin(x / 16))
    # The wide reading reaches the highest mode, where u u_x and (u^2 / 2)_x alias differently.
    solution = solve_ivp(
        lambda t, u: alpha * forcing + linear @ u - beta * (first @ u**2 / 2 if wide else u * (first @ u)),
        (0, duration),
        initial,
        method="BDF",
        jac=lambda t, u: linear - beta * (np.diag(first @ u) + u[:, None] * first),
        rtol=1e-8,
        atol=1e-8,
    )
    assert solution.success
    return solution.y[:, -1]


def error_against_bdf(problem, examples, row):
    initial = examples.context["initial"][row].numpy()
    wide = problem.wavenumbers == "cycles"
    exact = stiff_solution(*examples.truth[row].tolist(), initial, problem.duration, problem.domain_extent, wide)
    return np.linalg.norm(examples.target[row].numpy() - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("options", [{}, {"engine": "torch", "domain_extent": 30, "duration": 10}, WIDE])
def test_a_small_step_agrees_with_a_stiff_solver(options):
    problem = problems.get("ks", dt=0.005, **options)
    assert error_against_bdf(problem, problem.sample(1, seed=0), 0) < 1e-3


@pytest.mark.parametrize(("options", "unstable"), [({}, 3), (WIDE, 21)])
def test_the_number_of_unstable_modes(options, unstable):
    modes = torch.sin(2 * math.pi * torch.arange(1, 41)[:, None] * torch.arange(128, dtype=torch.float64) / 128)
    final = problems.get("ks", **options).forward(torch.zeros(40, 2), {"initial": modes})
    assert (final.norm(dim=1) > 1.001 * modes.norm(dim=1)).sum() == unstable


def test_the_wide_readings_initial_states_fall_with_the_square_of_the_mode():
    initial = problems.get("ks", **WIDE).sample(300, seed=100).context["initial"].numpy()
    np.testing.assert_allclose(initial.mean(1), 0, atol=1e-12)
    np.testing.assert_allclose(initial.std(1), 1)
    amplitudes = np.log(np.abs(np.fft.rfft(initial)[:, 1:64])).mean(0)
    assert np.polyfit(np.log(np.arange(1, 64)), amplitudes, 1)[0] == pytest.approx(-2, abs=0.03)


def test_the_error_falls_with_the_square_of_the_step():
    coarse, fine = (problems.get("ks", dt=dt, duration=2) for dt in (0.01, 0.005))
    errors = [error_against_bdf(problem, problem.sample(1, seed=1), 0) for problem in (coarse, fine)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("engine", ENGINES)
def test_without_advection_or_forcing_a_mode_grows_exponentially(engine):
    k = 2 * math.pi * 2 / 22
    mode = torch.sin(k * 22 * torch.arange(128, dtype=torch.float64) / 128)[None]
    final = problems.get("ks", engine=engine).forward(torch.zeros(1, 2), {"initial": mode})
    torch.testing.assert_close(final, mode * math.exp(25 * (k**2 - k**4)), rtol=0, atol=1e-10)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_gradient_matches_finite_differences(engine):
    problem = problems.get("ks", engine=engine)
    examples = problem.sample(3, seed=0)

    def loss(x):
        return problem.loss(problem.forward(x, examples.context), examples.target)

    x = torch.tensor([[0.0, 1.0], [0.3, 0.6], [-0.2, 0.0]], dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(x).sum(), x)
    with torch.no_grad():
        differences = [(loss(x + h) - loss(x - h)) / 2e-8 for h in 1e-8 * torch.eye(2, dtype=torch.float64)]
    torch.testing.assert_close(gradient, torch.stack(differences, 1), rtol=1e-4, atol=1e-5)


def test_examples_are_normalised_smooth_and_solved_by_their_truth():
    problem = problems.get("ks")
    examples = problem.sample(9, seed=3)
    initial = examples.context["initial"].numpy()
    np.testing.assert_allclose(initial.mean(1), 0, atol=1e-14)
    np.testing.assert_allclose(initial.std(1), 1)
    assert np.abs(np.fft.rfft(initial)[:, 32:]).max() < 1e-12
    assert problem.loss(problem.forward(examples.truth, examples.context), examples.target).eq(0).all()
    assert torch.equal(problem.sample(2, seed=3).target, examples.target[:2])


@pytest.mark.parametrize("engine", ENGINES)
def test_the_meta_device_takes_the_torch_path(engine):
    x = torch.zeros(3, 2, dtype=torch.float64, device="meta", requires_grad=True)
    context = {"initial": torch.zeros(3, 128, dtype=torch.float64, device="meta")}
    final = problems.get("ks", engine=engine, duration=0.5).forward(x, context)
    (gradient,) = torch.autograd.grad(final.sum(), x)
    assert final.is_meta and final.shape == (3, 128) and gradient.shape == (3, 2)


def test_a_smaller_step_makes_smaller_chunks():
    assert [problems.get("ks", dt=dt).chunk_size for dt in (0.25, 0.025, 0.001)] == [128, 12, 4]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0.3}, "does not divide duration = 25.0; the nearest step that does is 0.301204819277"),
        ({"dt": 100}, "does not divide"),
        ({"dt": 0}, "greater than 0"),
        ({"dt": 1e-320}, "at most 100000 steps"),
        ({"engine": "numba"}, "'fast' or 'torch'"),
        ({"domain_extent": 0.1}, "leaves no initial state"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        problems.get("ks", **options)


@pytest.mark.parametrize(("dt", "steps"), [(0.1, 250), (0.301204819277, 83)])
def test_a_step_that_divides_up_to_rounding_is_taken(dt, steps):
    assert problems.get("ks", dt=dt).steps == steps


@pytest.mark.parametrize(
    ("x", "context"),
    [
        (torch.zeros(2, 3), {"initial": torch.zeros(2, 128)}),
        (torch.zeros(2, 2), {"initial": torch.zeros(1, 128)}),
        (torch.zeros(2, 2), {"initial": torch.zeros(2, 64)}),
        (torch.zeros(2, 2), {}),
    ],
)
def test_wrong_shapes_never_reach_the_kernel(x, context):
    with pytest.raises(ValueError, match=r"ks: .*(shape|needs)"):
        problems.get("ks").forward(x, context)


def test_a_target_that_diverges_is_refused():
    with pytest.raises(ValueError, match=r"target of example \d holds NaN or infinity.*smaller time step"):
        problems.get("ks", dt=2.5).sample(4, seed=0)


def test_training_pairs_that_diverge_are_left_to_the_method():
    pairs = problems.get("ks", dt=2.5).training_pairs(8, seed=0)
    assert len(pairs.x) == 8
    assert pairs.target.isinf().any()
