import math
from importlib.resources import files

import pytest
import torch
import yaml

import methods
import problems
from methods.jpo import weighted_gradients
from methods.networks.features import as_channels, from_channels
from methods.networks.inverse import InverseNetwork
from methods.neural_adjoint import Surrogate, boundary_loss

PAPER = yaml.safe_load((files("harness.planning") / "presets" / "paper.yaml").read_text())


def paper_options(problem, method):
    return PAPER["problems"][problem]["methods"][method]["options"]


def paper_network(name, method_name, device="cpu"):
    problem, method = problems.get(name), methods.get(method_name, **paper_options(name, method_name))
    task = methods.Task(problem, problem.sample(2, 0))
    if method_name == "neural-adjoint":
        built = Surrogate(method, task, task.training_pairs(2))
        return built.module.to(device), [tensor.to(device) for tensor in built.training_data[:2]]
    built = InverseNetwork(method, task, task.context, task.target)
    return built.module.to(device), [tensor.to(device) for tensor in built.training_inputs]


@pytest.mark.parametrize(
    ("problem", "method", "count"),
    [
        ("wave-packet", "jpo", 13_921),  # the paper says 13,925, which its layers do not add up to
        ("wave-packet", "neural-adjoint", 13_073),
        ("billiards", "jpo", 37_506),
        ("billiards", "supervised", 37_506),
        ("billiards", "neural-adjoint", 37_506),
        ("fluid", "jpo", 44_723),
        ("fluid", "neural-adjoint", 38_290),
    ],
)
def test_the_papers_parameter_counts_on_any_device(problem, method, count):
    network, inputs = paper_network(problem, method, "meta")
    assert sum(weight.numel() for weight in network.parameters()) == count
    assert network(*inputs).is_meta


def test_reductions_by_hand():
    gradient = torch.tensor([[3.0, 4], [0, 1], [0, 0], [-60, 80], [0, 0], [1e30, 1e30]])
    usable = torch.tensor([True, True, True, True, False, True])
    expected = {
        "sum": [[3.0, 4], [0, 1], [0, 0], [-60, 80]],
        "vote": [[0.6, 0.8], [0, 1], [0, 0], [-0.6, 0.8]],
        "clip": [[3, 4], [0, 1], [0, 0], [-42.9, 57.2]],  # the 90th percentile of 0, 1, 5, 100 is 71.5
    }
    for reduction, rows in expected.items():
        torch.testing.assert_close(
            weighted_gradients(gradient, usable, reduction, 90), torch.tensor([*rows, [0, 0], [0, 0]])
        )


def test_clipping_does_not_zero_the_only_example_with_a_gradient():
    gradient = torch.zeros(20, 1).index_fill(0, torch.tensor([3]), 2)
    assert torch.equal(weighted_gradients(gradient, torch.ones(20, dtype=torch.bool), "clip", 90), gradient)


@pytest.mark.parametrize("points", [3, 16])
@pytest.mark.parametrize("method", ["jpo", "supervised", "neural-adjoint"])
def test_learns_an_easy_problem_without_refinement(run, ramp, method, points):
    options = {} if method == "jpo" else {"training_examples": 300, "learning_rate": 3e-3}
    if method == "neural-adjoint":
        options["levels"] = 2
    outcome, task, _ = run(ramp(points), method, 16, iterations=250, refine=False, **options)
    assert outcome.loss.median() < 0.01 * task.loss(task.start).median()
    assert set(outcome.phases) == ({"surrogate", "solve"} if method == "neural-adjoint" else {"training"})
    if method != "jpo":
        assert outcome.gradient_calls == 0


@pytest.mark.parametrize("reduction", ["sum", "vote"])
def test_jpo_learns_with_the_other_reductions(run, ramp, reduction):
    outcome, _, _ = run(ramp(), "jpo", 16, iterations=150, refine=False, reduction=reduction)
    assert outcome.loss.mean() < 0.01 * outcome.start_loss.mean()


def test_refined_jpo_solves_billiards_where_bfgs_does_not(run):
    jpo = run("billiards", "jpo", 128, **paper_options("billiards", "jpo"))[0]
    bfgs = run("billiards", "bfgs", 128)[0]
    assert (jpo.loss < 1e-9).float().mean() >= 0.95
    assert 0.6 <= (bfgs.loss < 1e-9).float().mean() <= 0.8


def test_the_learning_rate_search_is_paid_for(run, ramp):
    class Flat(ramp):
        def forward(self, x, context):
            return super().forward(0 * x, context)

    assert run(ramp(), "jpo", 8, iterations=50, refine=False)[0].forward_calls == 8 * 50
    assert run(Flat(), "jpo", 8, iterations=50, refine=False)[0].forward_calls == 8 * (50 + 3 * 40)


def test_an_output_of_zero_is_the_start(run):
    outcome, task, _ = run("billiards", "jpo", 3, iterations=1, refine=False, initialization="zero-output")
    torch.testing.assert_close(outcome.x, task.start)


def test_adams_first_step_is_the_weight_change(run, ramp):
    _, task, _ = run(ramp(16), "jpo", 8, iterations=1, learning_rate=1e-3, refine=False)
    change = task.network.weight_change()
    assert list(change)[:2] == ["conv.0.weight", "conv.0.bias"]
    assert change["conv.0.weight"] == pytest.approx(1e-3, rel=0.05)
    assert change["output.bias"] == pytest.approx(1e-3, rel=0.05)


def test_prediction_is_the_trained_function_for_any_batch(run, ramp):
    _, task, _ = run(ramp(16), "jpo", 3, iterations=20, refine=False)
    network = task.network
    trained = network(network.training_inputs, task.start).detach()
    single = network.predict({"offset": task.context["offset"][1:2]}, task.target[1:2])
    torch.testing.assert_close(single[0], trained[1], rtol=1e-4, atol=1e-4)


def test_boundary_loss_by_hand():
    seen, x = torch.tensor([[0.0, 5], [2, 5]]), torch.tensor([[1.0, 5], [3, 25]])
    expected = [math.log(2) / 64, 1 / 2 + 20 / 10]
    assert boundary_loss(x, seen, torch.tensor([9.0, 10]), 64).tolist() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("shape", [(2, 20), (2, 3, 20), (2, 20, 3), (2, 17, 16), (2, 17, 16, 3), (2, 16, 17, 18)])
def test_channels_round_trip(shape):
    tensor = torch.arange(math.prod(shape)).reshape(shape)
    assert torch.equal(from_channels(as_channels(tensor), tensor[:1]), tensor)


@pytest.mark.parametrize("transform", ["affine", "spline"])
def test_the_flow_learns_a_known_gaussian_posterior(ramp, transform):
    class Noisy(ramp):
        """With flat priors, the slope's posterior is normal, with the deviation 0.1 / sqrt(2)."""

        def draw(self, rng):
            return problems.Draw(self.draw_parameters(rng), {"offset": 0.0}, {"noise": rng.normal(0, 0.1, 3)})

        def observe(self, x, context, hidden):
            return self.forward(x, context) + hidden["noise"]

    target = torch.tensor([[0.8, 1.0, 1.2]], dtype=torch.float64)
    task = methods.Task(Noisy(), problems.Examples({"offset": torch.zeros(1, dtype=torch.float64)}, target))
    options = {"training_examples": 2000, "iterations": 200, "width": 16, "layers": 2, "samples": 1}
    methods.get("flow", transform=transform, learning_rate=0.01, **options).solve(task)
    slopes = task.network.samples(torch.nn.functional.pad(target, (1, 0)), 200)[:, 0, 0]
    assert (float(slopes.mean()), float(slopes.std())) == pytest.approx((0.2, 0.1 / 2**0.5), abs=0.03)


def test_pretraining_is_paid_for_and_gives_jpo_a_better_first_estimate(run, ramp):
    options = {"iterations": 2, "learning_rate": 1e-4, "hidden": (16,), "refine": False}
    plain, _, _ = run(ramp(), "jpo", 8, **options)
    pretrained, _, _ = run(ramp(), "jpo", 8, pretrain=400, training_examples=200, **options)
    assert pretrained.forward_calls == plain.forward_calls + 200 and "pretraining" in pretrained.phases
    assert pretrained.fit_loss.median() < plain.fit_loss.median() / 10
