import pytest
import torch

import methods
import problems
from harness.cell.measure import measure


@pytest.mark.parametrize(("name", "jpo_calls"), [("wave-packet", 3000), ("billiards", 2000), ("ks", 1000)])
def test_solves_the_papers_problems_with_a_third_of_jpos_calls(name, jpo_calls):
    result = measure(problems.get(name), methods.get("auto"), n=128, seed=7)
    reference = torch.tensor(result.examples["reference_loss"], dtype=torch.float64)
    assert (torch.tensor(result.examples["loss"]) <= reference * (1 + 1e-6) + 1e-9).float().mean() >= 0.98
    assert result.cell["forward_calls"] <= 128 * jpo_calls / 3


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_units_do_not_matter(unit):
    t = torch.linspace(0, 1e-6, 60, dtype=torch.float64)

    def tone(x):
        gain, hertz, lifetime = x[:, :, None].unbind(1)
        return unit * gain * torch.exp(-t / lifetime) * torch.sin(2 * torch.pi * hertz * t)

    truth = torch.tensor([[5e2, 3.1e6, 2e-7], [2e-1, 1.7e7, 9e-7], [7e3, 9.4e6, 5e-6]], dtype=torch.float64)
    result = methods.solve(tone, tone(truth), [(1e-2, 1e4), (1e6, 2e7), (1e-7, 1e-5)])
    torch.testing.assert_close(result.x, truth, rtol=1e-7, atol=0)


def test_ten_noisy_parameters_reach_the_least_squares_solution():
    generator = torch.Generator().manual_seed(0)
    scales = torch.logspace(-6, 6, 10, dtype=torch.float64)
    matrix = torch.randn(30, 10, generator=generator, dtype=torch.float64)
    targets = torch.randn(4, 30, generator=generator, dtype=torch.float64)
    result = methods.solve(lambda x: (x / scales) @ matrix.T, targets, torch.stack([-3 * scales, 3 * scales], 1))
    torch.testing.assert_close(result.x / scales, torch.linalg.lstsq(matrix, targets.T).solution.T, rtol=0, atol=1e-6)


def test_bounds_are_hard_in_solve_and_soft_on_request():
    def square(x):
        assert not confined or ((x >= 1) & (x <= 2)).all()
        return x**2

    targets, confined = torch.tensor([[9.0], [2.25], [0.25]], dtype=torch.float64), True
    assert methods.solve(square, targets, [(1, 2)]).x.flatten().tolist() == pytest.approx([2, 1.5, 1])
    confined = False
    free = methods.solve(square, targets, [(1, 2)], method=methods.get("auto"))
    assert free.x.flatten().tolist() == pytest.approx([3, 1.5, 0.5])


def test_roaming_finds_the_lowest_of_many_small_minima_more_often(monkeypatch):
    def rippled(x, centre):
        return torch.cat([x - centre, 0.03 * (150 * (x - centre)).sin(), torch.full_like(x[:, :1], 0.1)], 1)

    def found():
        result = methods.solve(rippled, centres.new_zeros(64, 7), [(0, 1)] * 3, context=centres)
        return ((result.x - centres).abs().amax(1) < 1e-4).sum()

    centres = 0.1 + 0.8 * torch.rand(64, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    with_roaming = found()
    monkeypatch.setattr("methods.auto.method.ROAMING_ROUNDS", 0)
    assert with_roaming > 1.5 * found() > 0
