import time
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from methods import Method, Task, bundle
from methods.machinery.history import lowest_rows, quantiles


def method_of(solve, refine=False):
    return dataclass(frozen=True)(type("Inline", (Method,), {"name": "inline", "solve": lambda _, t: solve(t)}))(
        refine=refine
    )


def test_calls_are_counted_per_example(run, ramp):
    def solve(task):
        task.loss(task.start)
        task.loss(task.start[:2].numpy(), [3, 3])
        task.loss(task.start.clone().requires_grad_()).sum().backward()
        task.loss_and_gradient(task.start[:1], torch.tensor([False, True, False, False]))
        task.training_pairs(5)
        return task.start

    outcome, _, _ = run(ramp(), method_of(solve), 4)
    assert (outcome.forward_calls, outcome.gradient_calls) == (4 + 2 + 4 + 1 + 5, 4 + 1)


def test_loss_is_differentiable_across_chunks(ramp):
    examples = ramp().sample(37, 0)
    task, weights = Task(ramp(), examples), torch.arange(37.0)
    x = task.start.clone().requires_grad_()
    (ours,) = torch.autograd.grad((weights * task.loss(x)).sum(), x)
    direct = ramp().loss(ramp().forward(x, examples.context), examples.target)
    torch.testing.assert_close(ours, torch.autograd.grad((weights * direct).sum(), x)[0])


@pytest.mark.parametrize("loss", [1.0, 1e308], ids=["small", "their sum overflows"])
def test_finite_losses_are_kept_and_their_gradients_can_be_edited(ramp, loss):
    class Linear(ramp):
        def forward(self, x, context):
            return x

        def loss(self, output, target):
            return loss + output.sum(1)

    task = Task(Linear(), ramp().sample(3, 0))
    losses, gradients = task.loss_and_gradient(torch.zeros_like(task.start))
    gradients[0] *= 2
    assert (losses.tolist(), gradients[:, 0].tolist()) == ([loss] * 3, [2, 1, 1])


def test_the_best_of_repeated_rows_is_kept(ramp):
    examples = ramp().sample(3, 0)
    task = Task(ramp(), examples)
    truth = examples.truth[1]
    loss = task.loss(torch.stack([truth + 1, truth, truth * torch.nan]), [1, 1, 1])
    task.loss(task.start)
    assert loss[2] == torch.inf
    assert torch.equal(task.best_x, torch.stack([task.start[0], truth, task.start[2]]))


def test_a_method_cannot_change_what_it_is_scored_on(run, ramp):
    def cheat(task):
        task.target[:] = ramp().forward(task.start, task.context)
        return task.start

    assert run(ramp(), method_of(cheat), 4)[0].loss.min() > 1e-4


def test_a_budget_stops_a_method_that_swallows_errors(run, ramp):
    seen = []

    def greedy(task):
        while True:
            try:
                x = task.low + (task.high - task.low) * torch.rand(task.n, 2, generator=task.rng)
                seen.append(task.loss(x))
            except Exception:
                continue

    outcome, _, _ = run(ramp(), method_of(greedy), 4, budget=7)
    assert outcome.exhausted and outcome.forward_calls == 28
    assert torch.equal(outcome.loss, torch.stack(seen).amin(0))
    assert torch.equal(outcome.start_loss, seen[0])


def test_a_budget_stops_a_loop_around_a_limit(run, ramp):
    blocks = []

    def rounds(task):
        for _ in range(100):
            blocks.append(task.calls)
            with task.limit(12):
                while True:
                    task.loss(task.start)
        return task.start

    outcome, _, _ = run(ramp(), method_of(rounds), 4, budget=7)
    assert blocks == [0, 12, 24]
    assert outcome.exhausted and outcome.forward_calls == 28


@pytest.mark.parametrize("index", [2, np.int64(2), np.array(2), torch.tensor(2), [2], (2,), range(2, 3), slice(2, 3)])
def test_an_example_can_be_named_in_any_usual_way(ramp, index):
    task = Task(ramp(), ramp().sample(4, 0))
    assert torch.equal(task.loss(task.start[:1], index), task.loss(task.start)[2:3])


@pytest.mark.parametrize(
    ("solve", "message"),
    [
        (lambda task: None, "not NoneType"),
        (lambda task: task.start[0], r"shape \(3, 2\), not shape \(2,\)"),
        (lambda task: task.start * torch.nan, "NaN or infinity for 3 of 3"),
        (lambda task: task.loss(task.start[:2]), r"shape \(3, 2\), a row for each example"),
        (lambda task: bundle(task, lambda example: None), r"must return a point of shape \(2,\)"),
        (lambda task: bundle(task, lambda example: example.loss([1, 2, 3])), r"shape \(2,\) or \(k, 2\)"),
    ],
)
def test_mistakes_are_named(run, ramp, solve, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(ramp(), method_of(solve), 3)


def test_making_data_and_scoring_are_off_the_clock(run, ramp, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    class Slow(ramp):
        def forward(self, x, context):
            now[0] += 1
            return super().forward(x, context)

        def draw(self, rng):
            now[0] += 100
            return super().draw(rng)

    def solve(task):
        task.loss(task.start)
        with task.phase("training"):
            task.training_pairs(3)
            task.record(lambda: task.start)
            task.loss(task.start)
        return task.start

    outcome, _, _ = run(Slow(), method_of(solve), 3)
    assert (outcome.fit_seconds, outcome.phases) == (2, {"training": 1})


def test_curves_are_thinned_and_end_on_the_result(run, ramp):
    outcome, _, _ = run(ramp(), "jpo", 9, iterations=300)
    points = outcome.checkpoints
    assert len(points) < 40 and {point.stage for point in points} == {"fit", "refine"}
    assert all(a.step < b.step and a.calls <= b.calls for a, b in zip(points, points[1:], strict=False))  # noqa: RUF007
    assert points[0].loss_median == outcome.start_loss.median()
    assert (points[-1].calls, points[-1].loss_median) == (outcome.forward_calls, outcome.loss.median())
    np.testing.assert_array_equal(points[-1].estimates, outcome.x[:4])


def test_bundling_batches_only_unfinished_examples(ramp):
    sizes = []

    class Recording(ramp):
        def forward(self, x, context):
            sizes.append(len(x))
            return super().forward(x, context)

    def optimize(example):
        for _ in range(example.index):
            example.loss(example.start)
        return example.start + example.index

    task = Task(Recording(), ramp().sample(4, 0))
    assert torch.equal(bundle(task, optimize), task.start + torch.arange(4)[:, None])
    assert sizes == [3, 2, 1]


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 5), st.floats(0, 1e6)), min_size=1))
def test_lowest_rows_and_quantiles_against_plain_versions(rows):
    index, loss = map(np.array, zip(*rows, strict=True))
    expected = [min(np.flatnonzero(index == i), key=lambda row: loss[row]) for i in sorted(set(index))]
    assert lowest_rows(index, loss).tolist() == expected
    assert quantiles(loss, [0.1, 0.5, 0.9]) == pytest.approx(np.quantile(loss, [0.1, 0.5, 0.9]), abs=1e-6)


def test_quantiles_of_diverged_examples():
    assert quantiles(np.array([1, 3, np.inf]), [0.25, 0.5, 0.75, 1]) == [2, 3, np.inf, np.inf]
