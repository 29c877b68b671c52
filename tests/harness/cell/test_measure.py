from dataclasses import dataclass

import numpy as np
import pytest
import torch

import methods
import problems
from harness.cell.measure import measure
from harness.cell.portrait import portrait


@dataclass(frozen=True)
class Careless(methods.Method):
    name = "careless"

    def solve(self, task):
        assert torch.get_num_threads() == 2
        return task.start + torch.rand(task.n, task.d) + np.random.rand()


def test_global_generators_are_seeded_and_threads_pinned_for_the_cell_alone():
    threads = torch.get_num_threads()
    first, again, other = (
        measure(problems.get("robotic-arm"), Careless(), n=3, seed=seed, threads=2).examples for seed in (0, 0, 1)
    )
    assert first["x"] == again["x"] != other["x"]
    assert torch.get_num_threads() == threads


def test_the_reference_is_the_refined_truth_and_costs_the_method_nothing():
    problem = problems.get("wave-packet")
    result = measure(problem, Careless(), n=2, seed=0, threads=2)
    examples = problem.sample(2, 0)
    for truth, target, reference in zip(
        examples.truth, examples.target, result.examples["reference_loss"], strict=True
    ):
        near = truth + torch.linspace(-0.2, 0.2, 4001, dtype=torch.float64)[:, None]
        assert reference == pytest.approx(float(problem.loss(problem.forward(near, {}), target).min()), abs=1e-7)
    assert result.cell["forward_calls"] == 0


@pytest.mark.parametrize(("name", "kinds"), [("wave-packet", {"line"}), ("billiards", {"image", "path", "points"})])
def test_a_portraits_best_point_lies_below_its_landscape(name, kinds):
    rows = portrait(problems.get(name), "label").to_pandas()
    assert set(rows[rows.panel.isin(["target", "landscape"])].kind) == kinds
    landscape = rows[rows.panel == "landscape"]
    lowest, best = landscape.loc[landscape.value.idxmin()], rows[rows.panel == "best"].iloc[0]
    assert best.value <= lowest.value * 1.05 and best.x == pytest.approx(lowest.x, abs=0.3)


def test_many_parameters_get_a_profile():
    problem = problems.get("seismic", layers=8)
    lines = (
        portrait(problem, "label")
        .to_pandas()
        .query("panel == 'profile'")
        .pivot(index="x", columns="name", values="value")
    )
    assert list(lines.index) == pytest.approx(np.arange(0.1, 1.6, 0.2))
    assert list(lines["truth"]) == pytest.approx(problem.sample(1, 0).truth[0].tolist())
    assert {"start", "fit"} < set(lines)
