"""Classes and instances given to `harness.run`, as a notebook or a script defines them."""

import json
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import analysis
import harness
import jpobench
import methods
import problems
from harness.planning.plan import make_plan
from harness.planning.sweep import Sweep
from harness.planning.user_objects import UserObject

CELL = """
from __future__ import annotations
import enum, functools, numpy as np, torch, methods, problems, helper
from dataclasses import dataclass
from numpy.random import rand

SHIFT, TABLE, WEIGHTS, WORDS = 0.1, np.arange(3.0), torch.ones(2), {"a", "b", "c"}
class Sign(enum.Enum):
    UP = 1

@functools.cache
def cached():
    return 0.02

class Base(methods.Method):
    def part(self):
        return 0.03

@dataclass(frozen=True)
class Mine(Base):
    name = "mine"
    scale: float = 1.0

    @functools.cached_property
    def lazy(self):
        return SHIFT

    def solve(self, task, default=0.04):
        from late import VALUE
        total = self.lazy + TABLE.sum() + WEIGHTS.sum() + len(WORDS) + Sign.UP.value + cached() + super().part()
        return task.start + self.scale * (total + default + helper.value() + VALUE + rand() + 0.05)

class Own(problems.Problem):
    name = "own"
    parameters = (problems.Parameter("a", 0, 1),)

    def forward(self, x, context):
        return x * SLOPE
SLOPE = 2.0
"""
GRID = {"sizes": 2, "seeds": 1, "serial": True, "quiet": True, "out": "out"}


@pytest.fixture
def notebook(here, monkeypatch):
    """Runs a cell's text, and gives the notebook's names."""
    Path("helper.py").write_text("def value():\n    return 0.06")
    Path("late.py").write_text("VALUE = 0.07")
    monkeypatch.syspath_prepend(here)
    names = vars(monkeypatch.setitem(sys.modules, "__main__", type(sys)("__main__")) or sys.modules["__main__"])
    yield lambda text: exec(text, names) or names
    for module in ("helper", "late"):
        sys.modules.pop(module, None)


def run(method, problem, **flags):
    summary = harness.run(methods=method, problems=problem, **GRID | flags)
    assert not summary.failed, summary.load().cells["traceback"][0]
    return summary


def test_every_edit_is_computed_again_and_nothing_else(notebook, cli):
    names = notebook(CELL)
    losses = [run(names["Mine"], names["Own"]).load().examples["loss"][0]]
    assert not run(names["Mine"](), [names["Own"]()]).computed
    assert not run(notebook(f"\n\n# moved down\n{CELL}\nUNUSED = 1")["Mine"], names["Own"]).computed
    instance = names["Mine"]()
    assert instance.lazy == 0.1
    for edit in (
        "SHIFT = 0.2",
        "TABLE[0] = 1",
        "WEIGHTS[0] = 2",
        "WORDS.add('d')",
        "Sign = enum.Enum('Sign', {'UP': 2})",
        "cached(); cached = functools.cache(lambda: 0.3)",
        "Base.part = lambda self: 0.4",
        "Mine.solve.__defaults__ = (0.5,)",
        "helper.value = lambda: 0.6",
        "import late; late.VALUE = 0.7",
        "SLOPE = 3.0",
    ):
        summary = run(instance, notebook(edit)["Own"])
        losses.append(summary.load().examples["loss"][0])
        assert summary.computed == 1 and losses[-1] > losses[-2], edit
    Path("helper.py").write_text("def value():\n    return 99")  # not loaded again, so not what runs
    assert not run(instance, names["Own"]).computed
    assert run(notebook(CELL.replace("0.05", "0.5"))["Mine"], names["Own"]).computed == 1
    assert "given to harness.run as a Python object" in cli("status out").out


def test_a_script_goes_on_from_its_results_in_a_new_process(notebook):
    names = notebook(CELL)
    run(names["Mine"], names["Own"])
    last = f"import harness\nassert not harness.run(methods=Mine(), problems=Own, **{GRID}).computed"
    Path("script.py").write_text(CELL + last)
    subprocess.run([sys.executable, "script.py"], check=True)


def test_instances_keep_their_options_and_state_beside_names(notebook):
    mine = notebook(CELL)["Mine"]

    class Plain(methods.Method):
        name = "plain"

        def __init__(self, shift):
            self.shift = shift

        def solve(self, task):
            return task.start + self.shift(task)

    given = [mine(), mine(scale=2), Plain(lambda task: 1), methods.get("jpo", iterations=1, refine=False), "bfgs"]
    cells = run(given, problems.get("billiards", friction=0.7), settings={"mine.refine": True}).load().cells
    cells = cells.set_index("method")
    assert list(cells.index) == ["bfgs", "jpo", "mine", "mine(scale=2)", "plain"]
    assert list(cells["method_options"][2:4]) == ['{"refine": true, "scale": 1.0}', '{"refine": false, "scale": 2}']
    assert cells["forward_calls"]["jpo"] <= 8 and '"friction": 0.7' in cells["problem_options"]["bfgs"]
    assert [run(Plain(shift), "billiards", out="b").computed for shift in (lambda t: 1, lambda u: 2)] == [1, 1]


def test_it_depends_on_the_methods_of_ours_that_it_uses(here):
    class Wrapper(methods.Method):
        name = "wrapper"

        def solve(self, task):
            return methods.get("gd", iterations=1).solve(task)

    (sources,) = run(Wrapper, "billiards").load().cells["sources"]
    assert "methods/gd.py" in sources and "methods/jpo.py" not in sources


@pytest.mark.parametrize("name", ["solve", "descend"])
def test_a_name_from_jpobench_has_the_dependencies_that_it_has_in_its_own_package(name):
    def dependencies(body):
        exec(
            f"def solve(self, task): {body}", names := {"__name__": __name__, "jpobench": jpobench, "methods": methods}
        )
        cls = type("Mine", (methods.Method,), {"name": "mine", "solve": names["solve"]})
        flags = Sweep.checked({"methods": "mine", "problems": "billiards"}, "--")
        plan = make_plan(None, flags, given=[UserObject("method", "mine", cls)])
        return set(json.loads(plan.pairings[0].planned.identity["sources"]))

    expected = dependencies(f"methods.{name}")
    assert expected > dependencies("pass")
    assert dependencies(f"jpobench.{name}, jpobench.run") == dependencies(f"from jpobench import {name}") == expected


def test_a_traceback_shows_the_users_file_and_line(here):
    failing = type("Failing", (methods.Method,), {"name": "failing", "solve": lambda self, task: 1 / 0})
    (traceback,) = harness.run(methods=failing, problems="billiards", **GRID).load().cells["traceback"]
    assert __file__ in traceback and "1 / 0" in traceback


def test_the_rules_hold(notebook, capsys):
    names = notebook(CELL)
    own, grid = names["Own"], names["torch"].rand(50, 1).double()
    table, examples, derived = own().forward(grid, {})[:10].numpy(), own().sample(2, 0), grid.repeat(99, 1)

    def cell(solve, **flags):
        method = type("Around", (methods.Method,), {"name": "around", "solve": solve})
        return harness.run(methods=method, problems=own, **GRID | flags).load().cells.iloc[0]

    assert cell(lambda self, task: own().forward(grid, {})[:2])["forward_calls"] == 50
    assert cell(lambda self, task: table[:2])["forward_calls"] == 50
    assert "exceed the budget" in cell(lambda self, task: table[:2], budget=5)["error"]
    assert "tested on" in cell(lambda self, task: own().sample(2, 0).truth)["error"]
    assert "tested on" in cell(lambda self, task: examples.truth)["error"]
    kept = []
    assert cell(lambda self, task: kept.append(1) or task.start * 0 / (len(kept) == 1), seeds=2)["status"] == "ok"
    assert not kept and set(analysis.load("out").cells["status"]) == {"ok"}
    assert cell(lambda self, task: derived[:2], quiet=False)["forward_calls"] == 0
    assert "holds arrays of 4,950 numbers" in capsys.readouterr().err


def test_what_cannot_be_run_is_bad_input(here):
    lock = threading.Lock()

    def method(name, **members):
        return type("Odd", (methods.Method,), {"name": name, "solve": lambda self, task: task.start, **members})

    for given, message in (
        (method("odd", solve=lambda self, task: lock), "Odd cannot be copied with all that it uses.*lock"),
        (method(None), "Odd needs a name"),
        (method("odd", solve=methods.Method.solve), r"must define solve\(\)"),
        (method("bfgs"), "exists already"),
        (method("odd", gpu_from=True), "gpu_from must be a number"),
        ([method("odd"), method("odd")], "given twice"),
        (problems.get("ks"), "is not a method"),
    ):
        with pytest.raises(ValueError, match=message):
            run(given, "billiards")
    assert not Path("out").exists()
