import pickle
import shutil
import sys
from pathlib import Path

import pytest

from harness.errors import InputError
from harness.identity.plugin_bundles import PluginBundle
from harness.identity.plugins import load_plugins

METHOD = """
from methods import Method
{imports}
class Mine(Method):
    name = "{name}"
    def solve(self, task):
        return {value}
"""


def write(path, name="mine", imports="", value="0"):
    path.parent.mkdir(exist_ok=True)
    path.write_text(METHOD.format(name=name, imports=imports, value=value))
    return path


def solved(catalog, name="mine"):
    return catalog.methods.create(name, {}).solve(None)


def test_two_plugins_each_get_their_own_helper(tmp_path):
    for name in "ab":
        write(tmp_path / name / "plugin.py", name, "import helper", "helper.VALUE")
        (tmp_path / name / "helper.py").write_text(f"VALUE = {name!r}")
    catalog = load_plugins([tmp_path / "a/plugin.py", tmp_path / "b/plugin.py"])
    assert [solved(catalog, name) for name in "ab"] == ["a", "b"]
    assert "helper" not in sys.modules


@pytest.mark.parametrize("file", ["methods.py", "analysis.py", "numpy.py", "my-method.v2.py"])
def test_a_plugin_may_have_any_name_and_any_neighbours(tmp_path, file):
    (tmp_path / "problems").mkdir()
    (tmp_path / "problems/__init__.py").write_text("raise RuntimeError")
    path = write(tmp_path / file, imports="import numpy, problems", value="numpy.e, problems.names()[0]")
    assert solved(load_plugins([path])) == (pytest.approx(2.71828), "wave-packet")


def test_no_neighbour_shadows_jpobench(tmp_path):
    (tmp_path / "jpobench.py").write_text("raise RuntimeError")
    path = write(tmp_path / "p.py", imports="import jpobench", value="jpobench.Method is Method")
    assert solved(load_plugins([path])) is True


def test_a_neighbour_called_analysis_is_the_users(tmp_path):
    (tmp_path / "analysis.py").write_text("VALUE = 7")
    path = write(tmp_path / "p.py", imports="from analysis import VALUE", value="VALUE")
    assert solved(load_plugins([path])) == 7
    assert hasattr(sys.modules["analysis"], "load")


def test_a_bundle_needs_no_disk_even_for_a_late_import(tmp_path):
    path = write(tmp_path / "a/p.py", imports="def late():\n  import lib.deep\n  return lib.deep.VALUE", value="late()")
    (tmp_path / "a/lib").mkdir()
    (tmp_path / "a/lib/deep.py").write_text("VALUE = 5")
    ((bundle, file, name),) = pickle.loads(pickle.dumps(list(load_plugins([path]).defined.values())))
    shutil.rmtree(tmp_path / "a")
    assert getattr(PluginBundle("/nowhere", bundle.files).load(file), name)().solve(None) == 5


def test_an_edited_plugin_is_loaded_afresh(tmp_path):
    assert [solved(load_plugins([write(tmp_path / "p.py", value=value)])) for value in "12"] == [1, 2]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("return 0", "return (", "line 7: SyntaxError"),
        ("class", "import absent_package\nclass", "(p.py, line 4): ModuleNotFoundError"),
        ("class", "raise SystemExit(1)\nclass", "SystemExit"),
        ('name = "mine"', "", "Mine needs a name"),
        ("def solve", "def slove", "Mine must define solve()"),
        ("(Method)", "", "defines no subclass"),
    ],
)
def test_a_broken_plugin_gets_a_message(tmp_path, old, new, message):
    path = write(tmp_path / "p.py")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=r"p\.py") as refusal:
        load_plugins([path])
    assert message in str(refusal.value)


def test_a_plugin_wins_a_name_that_we_took_later(cli, table):
    Path("older.py").write_text(
        METHOD.format(name="Adam", imports="import problems", value="task.start")
        + "class Own(problems.Problem):\n    name = 'seismic'\n    parameters = (problems.Parameter('a', 0, 1),)\n"
        "    def forward(self, x, context): return x\n"
    )
    assert (
        cli("run --plugin older.py --methods adam,jpo --set jpo.iterations=1 --sizes 2 --seeds 1 --serial").status == 0
    )
    cells = table("results/custom", "cells").set_index("method")
    assert (list(cells["parameters"]["Adam"]), cells["forward_calls"]["Adam"]) == (["a"], 0)
    assert '"learning_rate": "auto"' in cells["method_options"]["jpo"]  # nothing is borrowed from our seismic
    assert cli("verify results/custom").status == cli("status results/custom").status == 0
    with pytest.raises(ValueError, match="exists already"):
        load_plugins([write(Path("clash/p.py"), "bfgs")])
