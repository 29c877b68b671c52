import cmath
import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import problems


def test_wave_packet_by_hand():
    output = problems.get("wave-packet").forward(torch.tensor([[100.0]], dtype=torch.float64), {})[0]
    assert output[99] == 0
    assert output[119] == pytest.approx(math.sin(20) * math.exp(-0.5), rel=1e-14)


def test_wave_packet_noise_is_hidden_and_has_its_deviation():
    problem = problems.get("wave-packet")
    examples = problem.sample(64, 0)
    assert examples.context == {}
    assert float((examples.target - problem.forward(examples.truth, {})).std()) == pytest.approx(0.1, rel=0.02)


def test_arm_against_complex_rotations():
    problem = problems.get("robotic-arm")
    examples = problem.sample(400, 0)
    for (h, a1, a2, a3), target in zip(examples.truth.tolist(), examples.target.tolist(), strict=True):
        tip = 1j * h + cmath.rect(0.5, a1) + cmath.rect(0.5, a2 - a1) + cmath.rect(1, a3 - a2 - a1)
        assert complex(*target) == pytest.approx(tip, abs=1e-14)
    assert examples.truth.var(0).tolist() == pytest.approx([1 / 16, 1 / 4, 1 / 4, 1 / 4], rel=0.25)


def rolled(velocity, ball):
    """The second ball's resting place, by integrating the motion and detecting the contact."""

    def motion(t, state):
        return [*state[2:], *(-0.5 * state[2:])]

    def contact(t, state):
        return np.linalg.norm(state[:2] - ball) - 0.4

    contact.terminal = True
    tight = {"rtol": 1e-11, "atol": 1e-12}
    cue = solve_ivp(motion, (0, 12), [0, 0.5, *velocity], events=contact, max_step=0.02, **tight)
    if cue.status != 1:
        return ball
    normal = (ball - cue.y[:2, -1]) / 0.4
    # Along the normal, momentum is kept and the balls part at 0.8 of their closing speed.
    closing = cue.y[2:, -1] @ normal
    _, struck = np.linalg.solve([[1, 1], [-1, 1]], [closing, 0.8 * closing])
    return solve_ivp(motion, (0, 60), [*ball, *(struck * normal)], **tight).y[:2, -1]


def test_billiards_against_integrated_motion():
    pairs = problems.get("billiards").training_pairs(30, 0)
    balls = pairs.context["ball"].numpy()
    expected = [rolled(velocity, ball) for velocity, ball in zip(pairs.x.numpy(), balls, strict=True)]
    assert 4 < (np.array(expected) != balls).any(1).sum() < 26
    np.testing.assert_allclose(pairs.target, expected, atol=1e-8)


@pytest.mark.parametrize("velocity", [(0, 0), (-1, 0), (0.29, 0), (1, 2), (0, 1e150)])
def test_a_miss_has_a_gradient_of_exactly_zero(velocity):
    x = torch.tensor([velocity], dtype=torch.float64, requires_grad=True)
    ball = torch.tensor([[1.0, 0.5]], dtype=torch.float64)
    output = problems.get("billiards").forward(x, {"ball": ball})
    output.sum().backward()
    assert torch.equal(output, ball)
    assert x.grad.tolist() == [[0, 0]]


def test_every_billiards_example_can_reach_the_target_within_the_ranges():
    problem = problems.get("billiards")
    examples = problem.sample(200, 0)
    ball = examples.context["ball"]
    path = examples.target - ball
    normal = path / path.norm(dim=1, keepdim=True)
    run_up = ball - 0.4 * normal - torch.tensor([0, 0.5])
    aim = run_up / run_up.norm(dim=1, keepdim=True)
    speed = 0.5 * path.norm(dim=1) / 0.9 / (aim * normal).sum(1) + 0.5 * run_up.norm(dim=1)
    x = speed[:, None] * aim
    assert examples.truth is None
    assert problem.loss(problem.forward(x, examples.context), examples.target).max() < 1e-24
    assert x[:, 0].max() < 3 and x[:, 1].abs().max() < 2.5
