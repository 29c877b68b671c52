"""Honest mistakes must not win."""

import collections
import contextlib
import functools
import sys
import time
from pathlib import Path

import pytest
import torch

import analysis
import methods
import problems
from harness.cell.measure import measure
from harness.cell.rules import WARM_UP_CALLS, RuleViolation

ARM = problems.get("robotic-arm")


def run(solve, budget=None, seed=100, **more):
    members = {"name": "mine", "solve": lambda self, task: (solve(task), task.start)[1], **more}
    return measure(ARM, type("Mine", (methods.Method,), members)(), n=3, seed=seed, budget=budget)


def points(count):
    return torch.zeros(count, 4, dtype=torch.float64)


@pytest.mark.parametrize(
    ("solve", "calls"),
    [
        (lambda task: ARM.forward(points(7), {}), 7),
        (lambda task: ARM.forward(context={}, x=points(7)), 7),
        (lambda task: problems.get("robotic-arm").observe(points(7), {}, {}), 7),
        (lambda task: torch.vmap(lambda x: ARM.forward(x[None], {}))(points(7)), 7),
        (lambda task: ARM.sample(7, seed=5), 7),
        (lambda task: ARM.training_pairs(7, 100), 7),
        (lambda task: methods.Task(ARM, problems.Examples({}, task.target)).loss(task.start), 3),
        (lambda task: (task.loss(task.start), task.training_pairs(4)), 7),
        (lambda task: problems.get("billiards").sample(7, 100), 0),
    ],
)
def test_every_simulation_of_the_problem_counts_once(solve, calls):
    assert run(solve).cell["forward_calls"] == calls


def test_the_budget_holds_for_simulations_round_the_task():
    cell = run(lambda task: [ARM.forward(points(4).requires_grad_(), {}) for _ in range(99)], budget=10).cell
    assert (cell["forward_calls"], cell["gradient_calls"], cell["exhausted"]) == (28, 28, True)


def test_drawing_the_test_examples_fails_even_if_the_method_goes_on():
    def solve(task):
        with contextlib.suppress(Exception):
            ARM.sample(n=50, seed=100)

    with pytest.raises(RuleViolation, match=r"sample\(seed=100\).*training_pairs"):
        run(solve)


def test_what_a_file_simulates_as_it_is_loaded_counts_in_every_cell(cli, table):
    Path("early.py").write_text(
        "import methods, problems\nTABLE = problems.get('robotic-arm').sample(20, seed=1)\n"
        "class Early(methods.Method):\n    name = 'early'\n    def solve(self, task): return task.start\n"
    )
    cli("run --plugin early.py --problems robotic-arm --methods early --sizes 2 --seeds 3 --serial --out out")
    cells = table("out", "cells")
    assert list(cells["forward_calls"].dropna()) == [20, 20]
    assert "sample(seed=1)" in cells["error"][1]


def test_warm_up_sees_other_examples_and_has_few_calls():
    seen = {}

    def warm_up(self, task):
        seen["target"] = task.target
        while True:
            task.loss(task.start)
            ARM.forward(points(2), {})
            seen["calls"] = task.calls

    assert run(lambda task: None, warm_up=warm_up).cell["forward_calls"] == 0
    assert seen["calls"] == WARM_UP_CALLS
    assert not torch.isin(seen["target"], ARM.sample(64, 100).target).any()


def test_a_first_import_is_off_the_clock(tmp_path, monkeypatch):
    (tmp_path / "slow_library.py").write_text("import time\ntime.sleep(1)\n")
    monkeypatch.syspath_prepend(tmp_path)
    began = time.perf_counter()
    cell = run(lambda task: __import__("slow_library")).cell
    assert sys.modules.pop("slow_library")
    assert cell["fit_seconds"] <= time.perf_counter() - began - 1


def test_nested_phases_share_their_time():
    def solve(task):
        with task.phase("outer"):
            time.sleep(0.02)
            with task.phase("inner"), task.phase("outer"), task.phase("inner"):
                time.sleep(0.05)

    cell = run(solve).cell
    seconds = {phase["name"]: phase["seconds"] for phase in cell["phases"]}
    assert seconds["outer"] >= 0.02 and seconds["inner"] >= 0.05 and sum(seconds.values()) <= cell["fit_seconds"]


def test_doing_nothing_solves_nothing_in_small_units(cli):
    Path("nano.py").write_text(
        "from methods import Method\nfrom problems import Parameter, Problem\n"
        "class Nano(Problem):\n    name = 'nano'\n    parameters = (Parameter('a', 1, 10),)\n"
        "    def forward(self, x, context): return 1e-9 * x\n"
        "class Idle(Method):\n    name = 'idle'\n    def solve(self, task): return task.start\n"
    )
    assert "Set tie_atol to about" in cli("check nano.py").out
    assert "too small for its" in cli("run --plugin nano.py --methods idle,auto --sizes 8 --serial --out out").out
    board = analysis.leaderboard(analysis.load("out"), baseline="idle").query("scope == 'overall'")
    assert board.set_index("method")[["solved", "score"]].to_numpy().tolist() == [[1, 1], [0, 0.5]]


def test_check_finds_a_table_that_is_kept_between_cells(cli):
    Path("keep.py").write_text(
        "from methods import Method\nTABLES = {}\nclass Keep(Method):\n    name = 'keep'\n    def solve(self, task):\n"
        "        if task.d not in TABLES: TABLES[task.d] = task.training_pairs(2)\n        return task.start\n"
    )
    assert "2 calls in its first run and 0 in its second" in cli("check keep.py").out


def test_what_a_method_simulates_as_it_is_made_counts(cli, table):
    Path("made.py").write_text(
        "import dataclasses, methods, problems\n@dataclasses.dataclass(frozen=True)\nclass Made(methods.Method):\n"
        "    name = 'made'\n    def __post_init__(self): problems.get('robotic-arm').sample(9, seed=0)\n"
        "    def solve(self, task): return task.start\n"
    )
    cli("run --plugin made.py --problems robotic-arm --methods made --sizes 2 --seeds 2 --serial --out out")
    cells = table("out", "cells")
    assert "sample(seed=0)" in cells["error"][0] and cells["forward_calls"][1] == 9


def test_examples_that_were_kept_from_another_cell_fail_their_own():
    kept = functools.cache(lambda: ARM.sample(5, seed=100))
    method = type("Mine", (methods.Method,), {"name": "mine", "solve": lambda _, task: (kept(), task.start)[1]})()
    assert measure(ARM, method, n=3, seed=101).cell["forward_calls"] == 5
    with pytest.raises(RuleViolation):
        measure(ARM, method, n=3, seed=100)


@pytest.mark.parametrize("seeds", [{0: 0}, collections.defaultdict(int)])
def test_a_fixed_data_set_still_runs_and_is_not_called_unseen(seeds):
    class Fixed(type(ARM)):
        def sample(self, n, seed):
            return super().sample(min(n, 4), seeds[seed])

    cell = measure(Fixed(), methods.get("jpo", iterations=2), n=4, seed=0).cell
    assert cell["forward_calls"] > 0 and "unseen_loss" not in cell


def test_a_profile_is_the_same_in_small_units(cli):
    Path("unit.py").write_text(
        "import dataclasses\nfrom problems import Parameter, Problem\n@dataclasses.dataclass(frozen=True)\n"
        "class Unit(Problem):\n    name = 'unit'\n    parameters = (Parameter('a', 0, 4),)\n    size: float = 1.0\n"
        "    def forward(self, x, context): return self.size * x\n"
    )
    shares = []
    for size in (1, 2**-30):
        cli(f"run --plugin unit.py --methods gd --set unit.size={size!r} --sizes 8 --seeds 1 --serial --out {size}")
        shares.append(analysis.profiles(analysis.load(str(size)), calls=[10, 35])["solved"].tolist())
    assert shares[0] == shares[1] and shares[0][0] < 0.5 < shares[0][1]
