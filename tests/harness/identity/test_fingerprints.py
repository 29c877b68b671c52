import ast
import json
import shutil
import sys
from pathlib import Path

import pytest

from harness.identity import syntax
from harness.identity.sources import SourceReader
from harness.planning.plan import make_plan
from harness.planning.sweep import Sweep

PLUGIN = '''
"""Mine."""
from dataclasses import dataclass
import math
import only_other
from methods import Method, Task
from problems import Parameter, Problem

SHIFT = 1.0

@dataclass(frozen=True)
class Flat(Problem):
    name = "flat"
    parameters = (Parameter("a", 0, 1),)
    def forward(self, x, context):
        return x * 2

@dataclass(frozen=True)
class Mine(Method):
    name = "mine"
    size: float = 0.5
    def solve(self, task: Task):
        from tools.outer import step
        return step(task.start) + SHIFT

def halved(x):
    return x / 4

class Other(Method):
    name = "other"
    def solve(self, task):
        return halved(task.start) * math.pi * only_other.FACTOR
'''
FILES = {
    "mine.py": PLUGIN,
    "tools/__init__.py": "",
    "tools/outer.py": "from .inner import SIZE\ndef step(x):\n    return x + SIZE\n",
    "tools/inner.py": "SIZE = 1\n",
    "only_other.py": "FACTOR = 1\n",
}


@pytest.fixture
def folder(tmp_path):
    for name, text in FILES.items():
        (tmp_path / "a" / name).parent.mkdir(exist_ok=True)
        (tmp_path / "a" / name).write_text(text)
    return tmp_path / "a"


def identity(folder, settings=(), **flags):
    flags = {"problems": "flat", "methods": "mine", "plugins": str(folder / "mine.py"), **flags}
    return make_plan(None, Sweep.checked(flags, "--"), settings).pairings[0].planned.identity


@pytest.mark.parametrize(
    ("file", "old", "new", "changes"),
    [
        ("mine.py", "Mine.", "A new docstring.", set()),
        ("mine.py", "x * 2", "(x  *  2)  # twice", set()),
        ("mine.py", "math.pi", "math.e", set()),
        ("mine.py", "x / 4", "x / 2", set()),
        (
            "mine.py",
            "def halved",
            "import os\nclass New(Mine):\n  name = 'new'\n  s = os.sep\ndef halved",
            set(),
        ),
        ("only_other.py", "1", "2", set()),
        ("mine.py", "SHIFT = 1.0", "SHIFT = 2.0", {"fingerprint"}),
        ("mine.py", "size: float = 0.5", "size: float = 0.6", {"fingerprint"}),
        ("tools/inner.py", "1", "2", {"fingerprint"}),
        ("tools/__init__.py", "", "import math", {"fingerprint"}),
        ("mine.py", "x * 2", "x * 3", {"fingerprint", "problem_fingerprint"}),
        ("mine.py", "def halved", "math.tau = 6\ndef halved", {"fingerprint", "problem_fingerprint"}),
    ],
)
def test_an_edit_changes_just_the_fingerprints_that_depend_on_it(folder, file, old, new, changes):
    before = identity(folder)
    (folder / file).write_text(FILES[file].replace(old, new))
    after = identity(folder)
    assert {key for key in ("fingerprint", "problem_fingerprint") if before[key] != after[key]} == changes


def test_options_and_budget_count_but_not_how_or_where_they_are_given(folder):
    before = identity(folder)["fingerprint"]
    moved = shutil.copytree(folder, folder.with_name("b"))
    assert identity(moved, ["mine.size=5e-1"], methods="mine,other", sizes="9,1")["fingerprint"] == before
    assert identity(folder, ["mine.size=1"])["fingerprint"] != before
    assert identity(folder, budget=10)["fingerprint"] != before


def test_a_plugin_depends_on_the_measurement_but_on_no_other_method(folder):
    sources = set(json.loads(identity(folder)["sources"]))
    assert {"methods/base.py", "methods/task.py", "methods/bfgs.py", "problems/base.py"} <= sources
    assert {file for file in sources if file.startswith(("harness", "analysis"))} == {
        "analysis/metrics.py",
        "harness/cell/generalisation.py",
        "harness/cell/import_time.py",
        "harness/cell/measure.py",
        "harness/cell/process.py",
        "harness/cell/reference_loss.py",
        "harness/cell/rules.py",
        "harness/cell/examples.py",
    }
    assert not sources & {"methods/jpo.py", "methods/gd.py", "methods/catalog.py", "problems/billiards.py"}


def test_a_method_fetched_by_name_counts(folder):
    text = PLUGIN.replace("return step(", "import methods; return methods.get('gd').solve(task) + step(")
    (folder / "mine.py").write_text(text)
    assert "methods/gd.py" in json.loads(identity(folder)["sources"])


def test_kernels_that_are_imported_late_count():
    assert {"methods/networks/kernels.py", "problems/compiled/simd.py"} <= set(SourceReader().digests("methods.jpo"))


def test_an_installed_package_counts_with_its_own_modules(folder, monkeypatch):
    (folder / "tools/offer.py").write_text(PLUGIN.replace("import only_other\n", ""))
    monkeypatch.syspath_prepend(folder)
    monkeypatch.delitem(sys.modules, "tools", raising=False)  # the checkout has a package of that name
    digests = SourceReader().digests("tools.offer", "Mine")
    assert {"tools/offer.py:Mine", "tools/outer.py", "tools/inner.py"} <= set(digests)
    assert SourceReader().digest("tools/offer.py", "Mine") == digests["tools/offer.py:Mine"]


def test_the_digest_is_the_same_in_every_python():
    """Stored results go stale if this value changes."""
    text = Path(__file__).with_name("digest_sample.txt").read_text()
    assert syntax.digest(ast.parse(text)) == "83d363c060615f3c"


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("from jpobench import Method, Problem", "from methods import Method; from problems import Problem"),
        ("from jpobench import descend", "from methods import descend"),
        ("import jpobench as j; j.solve, j.Draw", "import methods, problems; methods.solve, problems.Draw"),
        ("import jpobench; jpobench.bundle, jpobench.run, jpobench.load", "from methods import bundle"),
        ("from jpobench import *", "from methods import *; from problems import Problem"),
        ("import jpobench; getattr(jpobench, NAME)", "from methods import *; from problems import Problem"),
    ],
)
def test_a_name_from_jpobench_has_the_dependencies_that_it_has_in_its_own_package(tmp_path, short, long):
    for name in ("jpobench.py", "analysis.py", "harness.py"):
        (tmp_path / name).write_text("raise RuntimeError")

    def dependencies(text):
        (tmp_path / "plugin.py").write_text(text)
        return set(SourceReader().digests(str(tmp_path / "plugin.py"))) - {"plugin.py"}

    assert dependencies(short) == dependencies(long) != set()


def test_a_plugin_that_calls_solve_depends_on_the_version_of_its_default_method(folder):
    (folder / "mine.py").write_text(PLUGIN.replace("return step(", "import jpobench; jpobench.solve; return step("))
    assert {"methods.solve", "auto"} <= set(json.loads(identity(folder)["identity"])["method"]["versions"])
