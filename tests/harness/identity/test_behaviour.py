"""A refactoring or an upgrade loses nothing, and a change of behaviour is never missed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import analysis
import harness
from harness.identity.sources import OUR_PACKAGES, OUR_ROOT

GRID = "--problems billiards --methods bfgs,jpo --sizes 4 --seeds 1 --set jpo.iterations=3 --serial"


def edit(file, old, new):
    assert old in Path(file).read_text()
    Path(file).write_text(Path(file).read_text().replace(old, new))


@pytest.fixture
def edited(cli, tmp_path):
    """Results in `out`, and a copy of jpobench: edited(file, old, new) gives a function that runs it."""
    assert cli(f"run {GRID} --out out").status == 0
    copy = tmp_path / "copy"
    for package in OUR_PACKAGES:
        shutil.copytree(OUR_ROOT / package, copy / package)

    def run(line):
        command = [sys.executable, "-P", "-m", "jpobench", *line.split()]
        done = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(copy)}, capture_output=True, text=True)
        return done.stdout + done.stderr

    return lambda file, old, new: edit(copy / file, old, new) or run


def test_an_unused_function_in_the_problems_interface_costs_nothing(edited):
    run = edited("problems/base.py", "def _moved(", "def unused():\n    return 1\n\n\ndef _moved(")
    assert "2 done, 0 failed, 0 stale" in run("status out")
    assert "2 done, 1 to compute" in run(f"run {GRID} --methods gd --out out")
    assert len(analysis.leaderboard(analysis.load("out"))) == 6
    run("run --problems billiards --methods gd --sizes 4 --seeds 1 --serial --out new")
    assert "Wrote" in run("report new --with-reference")


@pytest.mark.parametrize(
    ("file", "old", "new", "stale", "reason"),
    [
        ("problems/billiards.py", "elasticity) / 2", "elasticity) / 2.001", 2, "billiards behaves differently"),
        ("problems/billiards.py", "PositiveFloat = 0.5", "PositiveFloat = 0.6", 2, "option friction 0.5 -> 0.6"),
        ("problems/base.py", '("training", seed)', '("other", seed)', 2, "billiards behaves differently"),
        ("methods/jpo.py", "PROBE_STEPS = 40", "PROBE_STEPS = 4", 1, "the source of methods/jpo.py changed"),
        ("methods/jpo.py", 'name = "jpo"', 'name = "jpo"\n    version = 2', 1, "jpo is now version 2"),
        ("methods/machinery/stages.py", "CALLS = 40", "CALLS = 4", 2, "methods/machinery/stages.py changed"),
    ],
)
def test_a_changed_constant_is_caught(edited, file, old, new, stale, reason):
    status = edited(file, old, new)("status out")
    assert f"{stale} stale" in status and reason in status


@pytest.mark.parametrize(
    ("old", "new", "stale"),
    [
        ("self.slope * x", "x * self.slope + 0", False),
        ("slope: float = 2.0", "slope: float = 2.0\n    unused: int = 0", False),
        ("self.slope * x", "1.001 * self.slope * x", True),
        ("self.slope * x", "self.slope * (x + x.detach()) / 2", True),
        ("self.slope * x", "self.slope * x.flip(1)", True),
        ('Parameter("b", 0, 4)', 'Parameter("b", 0, 4, start=1)', True),
        ("slope: float = 2.0", "tie_atol = 1e-3\n    slope: float = 2.0", True),
    ],
)
def test_a_plugin_problem_is_judged_by_its_behaviour_even_where_all_is_solved(toy, cli, old, new, stale):
    toy(methods="bfgs")
    assert analysis.load("out").examples["loss"].max() < 1e-20
    edit("toys.py", old, new)
    assert f"{4 * stale} stale" in cli("status out").out
    toy("--out other", methods="gd")
    if stale:
        with pytest.raises(analysis.ResultsError, match="not comparable"):
            analysis.load("out", "other")
    else:
        assert len(analysis.leaderboard(analysis.load("out", "other"))) == 4
    assert ("4 to compute" if stale else "nothing to do") in toy(methods="bfgs").err


def test_a_plugin_is_stale_with_a_new_version_of_a_method_that_it_uses(edited):
    Path("wrap.py").write_text(
        "import methods\nclass Wrap(methods.Method):\n    name = 'wrap'\n"
        "    def solve(self, task): return methods.get('GD', iterations=2).solve(task)\n"
    )
    harness.run(plugins="wrap.py", methods="wrap", problems="billiards", sizes=4, seeds=1, serial=True, out="out")
    status = edited("methods/gd.py", 'name = "gd"', 'name = "gd"\n    version = 2')("status out")
    assert "1 stale" in status and "wrap on billiards (N=4, seed 0): gd is now version 2" in status


def test_a_helper_that_problem_and_method_share_is_judged_for_each(toy):
    Path("shared.py").write_text("RATE = 1\n")
    edit("toys.py", "import torch\n", "import torch\nimport shared\n")
    edit("toys.py", "task.start + self.scale", "task.start + shared.RATE * self.scale")
    edit("toys.py", "return self.slope * x", "return self.slope * x * (shared is not None)")
    toy(methods="guess,bfgs")
    edit("shared.py", "1", "5")
    assert "4 done, 4 to compute" in toy(methods="guess,bfgs").err


def test_two_helpers_of_one_name_are_told_apart(cli):
    for folder, body in {
        "a": "from problems import *\nclass P(Problem):\n    name = 'p'\n    parameters = (Parameter('a', 0, 1),)\n"
        "    def forward(self, x, context): return utils.GAIN * x\n",
        "b": "from methods import Method\nclass M(Method):\n    name = 'm'\n"
        "    def solve(self, task): return utils.GAIN * task.start\n",
    }.items():
        Path(folder).mkdir()
        Path(folder, "plugin.py").write_text(f"import utils\n{body}")
        Path(folder, "utils.py").write_text("GAIN = 1\n")
    line = "run --plugin a/plugin.py --plugin b/plugin.py --methods m --sizes 2 --seeds 1 --serial --out out"
    cli(line)
    edit("a/utils.py", "1", "30")
    assert "p behaves differently" in cli(f"{line} --dry-run").out


RARE = "    def observe(self, x, context, hidden):\n        return self.forward(x, context) + (x[:, 1:] > 3.9)\n\n"


def test_a_change_that_only_rare_examples_show(toy, cli):
    toy("--seeds 1 --out before", methods="bfgs", sizes="200")
    toy("--seeds 1", methods="bfgs", sizes="2")
    edit("toys.py", "    def forward(", RARE + "    def forward(")
    assert "1 done, 1 to compute" in toy("--seeds 1", methods="bfgs", sizes="2,200").err  # two examples show nothing
    toy("--seeds 1 --out after", methods="guess", sizes="200")
    assert "not comparable" in cli("merge before after --out all").err
    with pytest.raises(analysis.ResultsError, match="not comparable"):
        analysis.load("before", "after")
    edit("toys.py", RARE, "")
    assert "1 done, 0 failed, 1 stale" in cli("status out").out
