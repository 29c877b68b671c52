"""The option `noise`, orbits, reflectivity and xrr-films, against independent solutions."""

import math

import h5py
import numpy as np
import pytest
import torch
from refnx.reflect import abeles
from scipy.optimize import least_squares

import problems
from harness.cell.reference_loss import reference_losses

NOISE = {"thin-film": 0.005, "seismic": 0.002, "lorenz96": 0.3, "orbits": 0.1, "reflectivity": 0.02}


@pytest.mark.parametrize(("name", "noise"), NOISE.items())
def test_noise_is_white_and_hidden_and_leaves_the_truths_alone(name, noise):
    clean, noisy = problems.get(name, noise=0), problems.get(name, noise=noise)
    without, examples = clean.sample(32, 100), noisy.sample(32, 100)
    assert torch.equal(without.truth, examples.truth) and "noise" not in examples.context
    added = (examples.target - without.target).flatten(1).numpy() / noise
    assert abs(added.mean()) < 0.1 and added.std() == pytest.approx(1, abs=0.05)
    assert abs((added[:, 1:] * added[:, :-1]).mean()) < 0.1
    assert (clean.solved_by, noisy.solved_by) == ("descent", "truth")
    assert reference_losses(noisy, examples) == pytest.approx(np.square(noise * added).sum(1) / 2)
    pairs = noisy.training_pairs(32, 100)
    assert float((pairs.target - noisy.forward(pairs.x, pairs.context)).std()) == pytest.approx(noise, rel=0.05)


def test_orbits_are_a_sum_of_sines_at_each_stars_own_times():
    examples = problems.get("orbits", noise=0).sample(50, 100)
    times, x = examples.context["t"], examples.truth
    for star in (0, 1):
        planets = x[star].reshape(4, 3).tolist()
        expected = [sum(k * math.sin(2 * math.pi * f * t + p) for k, f, p in planets) for t in times[star].tolist()]
        np.testing.assert_allclose(examples.target[star], expected, atol=1e-12)
    assert (times.diff() > 0).all() and times.abs().max() <= 0.5 and not torch.equal(times[0], times[1])
    assert 3 < x[:, 2::3].abs().max() <= math.pi
    assert ((x[:, 1::3] > torch.tensor([1, 8, 25, 55])) & (x[:, 1::3] < torch.tensor([8, 25, 55, 100]))).all()


def test_reflectivity_matches_refnx():
    examples = problems.get("reflectivity", noise=0).sample(3, 100)
    for x, target in zip(examples.truth.numpy(), examples.target, strict=True):
        films = [[thickness, rho, 0.01 * rho, roughness] for thickness, rho, roughness in x[:9].reshape(3, 3)]
        layers = np.array([[0, 0, 0, 0], *films, [0, 20.1, 0.201, x[9]]])
        np.testing.assert_allclose(target, np.log10(abeles(np.linspace(0.02, 0.3, 96), layers) + 1e-9), atol=1e-9)


@pytest.mark.parametrize("name", ["orbits", "reflectivity", "xrr-films"])
def test_gradients_match_finite_differences(name, beside_xrr_file):
    problem = problems.get(name)
    examples = problem.sample(2, 100)
    x = examples.truth.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: problem.forward(x, examples.context)[:, ::8], x, eps=1e-8, atol=1e-4)


def test_xrr_films_reads_cuts_and_thins_the_curves(xrr_file):
    problem = problems.get("xrr-films", file=str(xrr_file))
    examples = problem.sample(6, 100)
    points = examples.context["mask"].sum(1)
    assert sorted(points.tolist()) == [36] * 5 + [50]  # 36 of 50 lie below q_max_fit, and 100 are halved
    with h5py.File(xrr_file) as file:
        np.testing.assert_allclose(examples.target[points.argmax(), :50], np.log10(file["single/experiment/data"][::2]))
    # refnx made the curves from the stored fits, with a noise of 0.1%.
    residuals = problem.forward(examples.truth, examples.context) - examples.target
    assert 1e-4 < residuals.abs().max() < 2e-3
    assert (residuals[examples.context["mask"] == 0] == 0).all()


@pytest.mark.parametrize("ranges", ["narrow", "wide"])
def test_xrr_films_is_solved_at_the_loss_of_scipys_bounded_descent(xrr_file, ranges):
    problem = problems.get("xrr-films", file=str(xrr_file), ranges=ranges)
    examples = problem.sample(1, 100)
    low, high = np.array([(each.low, each.high) for each in problem.parameters]).T

    def residuals(x):
        return (problem.forward(torch.tensor(x)[None], examples.context) - examples.target)[0].numpy()

    expected = least_squares(residuals, examples.truth[0], bounds=(low, high), x_scale=high - low, gtol=None).cost
    assert reference_losses(problem, examples) == pytest.approx([expected], rel=problem.tie_rtol)


def test_without_its_file_xrr_films_says_where_to_get_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=r"xrr_dataset\.h5.*zenodo\.6497438.*--set xrr-films\.file=PATH"):
        problems.get("xrr-films").sample(1, 0)
