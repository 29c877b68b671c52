"""thin-film, seismic, lorenz96 and ivim against independent solutions, and each kernel against its definition."""

import math
import os
import subprocess
import sys

import numpy as np
import pytest
import tmm
import torch
from scipy.integrate import solve_ivp

import problems

COMPILED = [
    ("thin-film", {}),
    ("thin-film", {"layers": 1}),
    ("seismic", {}),
    ("seismic", {"layers": 3}),
    ("lorenz96", {}),
    ("lorenz96", {"sites": 5, "every": 3}),
]


@pytest.mark.parametrize("layers", [1, 10])
def test_thin_film_matches_the_tmm_package(layers):
    examples = problems.get("thin-film", layers=layers).sample(2, 100)
    indices = [*[1, *([2.35, 1.46] * 5)][: layers + 1], 1.52]
    for x, target in zip(examples.truth.tolist(), examples.target, strict=True):
        wavelengths = 1 / np.linspace(1 / 800, 1 / 400, 64)
        expected = [tmm.coh_tmm("s", indices, [np.inf, *x, np.inf], 0, each)["R"] for each in wavelengths]
        np.testing.assert_allclose(target, expected, atol=1e-12)


def test_seismic_matches_the_impedances_of_a_transmission_line():
    examples = problems.get("seismic").sample(2, 100)
    f = 0.5 * np.arange(1, 81)
    w = 2 * np.pi * f - 1j
    for speeds, target in zip(examples.truth.numpy(), examples.target, strict=True):
        impedance = speeds[-1]
        for speed in speeds[-2::-1]:
            tangent = 1j * np.tan(w * 0.05 / speed)
            impedance = speed * (impedance + speed * tangent) / (speed + impedance * tangent)
        spectrum = (
            (impedance - 1.5) / (impedance + 1.5) * (f >= 4) * (f / 12) ** 2 * np.exp(-((f / 12) ** 2) - 0.15j * w)
        )
        waves = spectrum * np.exp(2j * np.pi * f * np.arange(256)[:, None] / 128)
        np.testing.assert_allclose(target, 20 * 2 * waves.real.sum(1) / 256, atol=1e-12)


def test_seismic_draws_eleven_blocks_that_get_faster():
    problem = problems.get("seismic")
    x = problem.training_pairs(2000, 100).x
    changes = x.diff(dim=1) != 0
    assert changes.sum(1).max() == 10 and changes.sum(1).double().mean() > 9.8  # two blocks may both be clipped
    assert (changes.double().mean(0) - 10 / 31).abs().max() < 0.05
    assert (float(x[:, -1].mean()), float(x[:, -1].std())) == pytest.approx((3.5, 0.4), abs=0.03)
    assert (x.min(), x.max()) == (1.6, 4.4)
    assert [problem.parameters[at].first_guess for at in (0, 16)] == [2, 2.75]


def test_lorenz96_follows_scipys_solution_from_a_state_on_the_attractor():
    def tendency(_, u):
        return [(u[(k + 1) % 40] - u[k - 2]) * u[k - 1] - u[k] + 8 for k in range(40)]

    problem = problems.get("lorenz96")
    examples = problem.sample(1, 100)
    exact = solve_ivp(tendency, (0, 0.9), examples.truth[0], t_eval=np.linspace(0, 0.9, 10), rtol=1e-9, atol=1e-9).y
    gaps = np.abs(examples.target[0].numpy() - exact.T[:, ::4]).max(1)
    assert gaps[0] == 0 and gaps[1] < 0.01 and gaps[-1] < 0.2  # Runge and Kutta's own error, which chaos magnifies
    states = problem.training_pairs(500, 100).x
    assert (float(states.mean()), float(states.std())) == pytest.approx((2.35, 3.64), abs=0.1)


def test_ivim_by_hand_and_its_noise():
    problem = problems.get("ivim", snr=20)
    signal = problem.forward(torch.tensor([[1.1, 0.2, 1.0, 50.0]], dtype=torch.float64), {})[0]
    assert signal[[0, 3, 11]].tolist() == pytest.approx(
        [1.1, 1.1 * (0.2 / math.e + 0.8 * math.exp(-0.02)), 0.88 / math.e]
    )
    pairs = problem.training_pairs(5000, 100)
    assert float((pairs.target - problem.forward(pairs.x, {})).std()) == pytest.approx(0.05, rel=0.02)
    assert (pairs.x[:, 0] == 1).all() and len(pairs.x.unique(dim=0)) == 5000


def with_gradient(problem, x):
    x = x.clone().requires_grad_()
    output = problem.forward(x, {})
    return output, torch.autograd.grad((3 * output).sin().sum(), x)[0]


@pytest.mark.parametrize(("name", "options"), COMPILED)
def test_a_kernel_gives_what_its_definition_gives_whatever_its_neighbours(name, options):
    fast, plain = problems.get(name, **options), problems.get(name, engine="torch", **options)
    x = fast.sample(7, 100).truth
    assert x.shape[1] == len(fast.parameters) == options.get("layers", options.get("sites", x.shape[1]))
    torch.testing.assert_close(plain.sample(1, 100).truth, x[:1], rtol=0, atol=1e-7)
    ours = with_gradient(fast, x)
    torch.testing.assert_close(ours, with_gradient(plain, x), rtol=1e-9, atol=1e-10)
    x[0], x[2, 0] = torch.nan, 1e300
    for mixed, alone in zip(with_gradient(fast, x), ours, strict=True):
        assert torch.equal(mixed[3:], alone[3:]) and torch.equal(mixed[1], alone[1])


@pytest.mark.parametrize("name", ["thin-film", "seismic", "lorenz96", "ivim"])
def test_gradients_match_finite_differences_and_any_device_will_do(name):
    problem = problems.get(name)
    pairs = problem.training_pairs(2, 100)
    assert torch.autograd.gradcheck(
        lambda x: problem.loss(problem.forward(x, {}), pairs.target.flip(0)), pairs.x.requires_grad_()
    )
    assert problem.forward(pairs.x.to("meta"), {}).is_meta


def test_the_kernels_stay_in_bounds(tmp_path):
    code = f"""
import problems
for name, options in {COMPILED}:
    problem = problems.get(name, **options)
    problem.forward(problem.sample(5, 0).truth.requires_grad_(), {{}}).sum().backward()
"""
    checked = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(tmp_path)}
    result = subprocess.run([sys.executable, "-c", code], env=os.environ | checked, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
