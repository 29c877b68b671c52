import pytest
import torch

import methods
import problems

NETWORKS = ["jpo", "supervised", "neural-adjoint", "jpo-fallback", "mixture-density", "flow"]


def brief(name):
    return {"iterations": 3} if name in NETWORKS else {}


@pytest.mark.parametrize("problem", problems.names())
@pytest.mark.parametrize("name", methods.names())
def test_runs_on_every_problem_with_one_example(run, problem, name, beside_xrr_file):
    outcome, task, _ = run(problem, name, 1, budget=12, **brief(name))
    assert outcome.x.shape == (1, task.d) and outcome.x.isfinite().all()
    assert outcome.loss <= outcome.fit_loss
    assert 0 < outcome.forward_calls <= 12


@pytest.mark.parametrize("budget", [1, 2, 5, 30])
@pytest.mark.parametrize("name", methods.names())
def test_keeps_any_budget(run, ramp, name, budget):
    options = {"iterations": 40} if name in NETWORKS else {}
    outcome, _, _ = run(ramp(), name, 5, budget=budget, **options)
    assert 0 < outcome.forward_calls <= 5 * budget
    assert outcome.loss.isfinite().all()
    if budget == 30 and methods.get(name).refine:
        assert outcome.refine_calls > 0 and outcome.loss.median() < 1e-15


@pytest.mark.parametrize("name", methods.names())
def test_same_seed_same_result_whatever_the_global_generator(run, ramp, name):
    results = []
    for disturbance in (1, 2):
        torch.manual_seed(disturbance)
        results.append(run(ramp(points=16), name, 3, budget=60, **brief(name))[0])
    assert torch.equal(results[0].fit_x, results[1].fit_x) and torch.equal(results[0].x, results[1].x)


@pytest.mark.parametrize("name", methods.names())
def test_finds_the_known_minimum_beside_a_diverging_example(run, ramp, name):
    options = {"gd": {"iterations": 5}, "differential-evolution": {"generations": 5}}.get(name, brief(name))
    outcome, _, examples = run(ramp(explodes=True), name, 12, refine=True, **options)
    diverges = examples.context["offset"] > 0.15
    assert 0 < diverges.sum() < 6
    assert outcome.loss[diverges].isposinf().all()
    torch.testing.assert_close(outcome.x[~diverges], examples.truth[~diverges], rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", methods.names())
def test_minimises_a_problems_own_loss(run, ramp, name):
    class Shifted(ramp):
        def loss(self, output, target):
            return (output - target - 0.1).square().sum(1)

    options = {"gd": {"iterations": 5}, "differential-evolution": {"generations": 5}}.get(name, brief(name))
    outcome, _, examples = run(Shifted(), name, 3, refine=True, **options)
    torch.testing.assert_close(outcome.x, examples.truth + torch.tensor([0, 10]), rtol=0, atol=1e-5)


def test_a_choice_of_words_may_have_any_letter_case():
    assert methods.get("JPO", Reduction="VOTE", learning_rate="Auto") == methods.get("jpo", reduction="vote")
