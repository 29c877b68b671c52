import numpy as np
import pytest
import scipy.optimize
import torch

import methods
import problems
from methods.networks import layers
from methods.networks.inverse import InverseNetwork


@pytest.mark.parametrize(
    ("name", "least"), [("random-search", 0.4), ("adam", 0.65), ("cma-es", 0.75), ("mixture-density", 0.6)]
)
def test_each_sizes_itself_to_the_budget_and_leaves_calls_to_refine(run, name, least):
    outcome, _, _ = run("robotic-arm", name, 4, budget=400, seed=100)
    assert least * 1600 < outcome.forward_calls - outcome.refine_calls < 1600 - 160
    assert not outcome.exhausted and outcome.loss.max() < 1e-20


def test_adam_takes_the_steps_of_torchs(run):
    outcome, task, examples = run("robotic-arm", "adam", 3, iterations=6, refine=False, learning_rate=0.01)
    problem, u = problems.get("robotic-arm"), torch.zeros(3, 4, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.Adam([u], 0.01, (0.9, 0.99), eps=1e-300)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 6)
    losses = []
    for _ in range(6):
        optimizer.zero_grad()
        losses.append(problem.loss(problem.forward(u * (task.high - task.low), {}), examples.target))
        losses[-1].sum().backward()
        optimizer.step()
        schedule.step()
    torch.testing.assert_close(outcome.loss, torch.stack(losses).amin(0).detach())


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_l_bfgs_finds_scipys_bounded_solution_in_any_unit(run, unit):
    matrix = torch.randn(9, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)

    class Linear(problems.Problem):
        name = "linear"
        parameters = tuple(problems.Parameter(f"x{k}", -1, 1) for k in range(5))

        def forward(self, x, context):
            return unit * x @ matrix.T

        def draw_parameters(self, rng):
            return rng.uniform(-2, 2, 5)

    outcome, _, examples = run(Linear(), "l-bfgs", 4)
    expected = [scipy.optimize.lsq_linear(matrix, y / unit, (-1, 1), "bvls").x for y in examples.target.numpy()]
    np.testing.assert_allclose(outcome.x, expected, atol=1e-6)


def test_cma_es_restarts_find_what_no_descent_can(run):
    outcome, _, _ = run("billiards", "cma-es", 16, seed=100)
    assert outcome.loss.max() < 1e-20 < run("billiards", "bfgs", 16, seed=100)[0].loss.max()


def test_a_mixture_keeps_both_answers_where_their_mean_is_wrong(run):
    class Square(problems.Problem):
        name = "square"
        parameters = (problems.Parameter("a", -1, 1),)

        def forward(self, x, context):
            return x**2

    _, task, _ = run(Square(), "mixture-density", 1, training_examples=2048, iterations=400, width=16, components=4)
    samples = task.network.samples(torch.tensor([[0.49]]), 400).flatten()
    for side in (-0.7, 0.7):
        assert ((samples - side).abs() < 0.2).double().mean() > 0.3


def test_a_network_of_jpo_learns_from_its_own_examples_alone():
    problem = problems.get("robotic-arm")

    def fit(changed, **options):
        examples = problem.sample(5, 100)
        examples.target[changed] += 0.3
        return methods.get("jpo", iterations=8, learning_rate=1e-3, **options).solve(methods.Task(problem, examples))

    moved = (fit([], examples_per_network=2) != fit([2], examples_per_network=2)).any(1)
    assert moved.tolist() == [False, False, True, True, False]
    assert (fit([]) != fit([2])).any(1).all()
    assert torch.equal(fit([], examples_per_network=5), fit([]))


def test_predicting_in_batches_gives_what_one_pass_gives(monkeypatch):
    problem = problems.get("wave-packet")
    examples, sizes = problem.sample(50, 100), []
    network = InverseNetwork(methods.get("supervised"), methods.Task(problem, examples), {}, examples.target)
    whole = network.predict({}, examples.target)
    monkeypatch.setattr(layers, "PREDICTION_BATCH", 7)
    network.module.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    torch.testing.assert_close(network.predict({}, examples.target), whole, rtol=1e-4, atol=0)
    assert max(sizes) == 7
