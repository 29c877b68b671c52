"""All that a release offered, as surface.py listed it with that release's own code, must keep working."""

import json
import runpy
from pathlib import Path

import pytest

import analysis
import methods
from harness import cli

HERE = Path(__file__).parent
surface = runpy.run_path(str(HERE / "surface.py"))["surface"]
RELEASES = {path.stem.removeprefix("surface-"): json.loads(path.read_text()) for path in HERE.glob("surface-*.json")}
# The two releases differ here, and the later one counts.
del RELEASES["7156832"]["methods levenberg-marquardt(max_iterations)"]


def breaks(released):
    now = surface()
    changed = {key for key, value in released.items() if now.get(key) != value}
    added = {key for key in now.keys() - released.keys() if key.partition("(")[0] in released}
    return changed | {key for key in added if now[key][1] == "required"}


@pytest.mark.parametrize("commit", ["7156832", "5f77251"])
def test_names_arguments_defaults_flags_options_keys_and_columns(commit):
    assert not breaks(RELEASES[commit])


def test_a_changed_default_and_a_lost_name_are_noticed(monkeypatch):
    monkeypatch.setattr(cli.theory, "__defaults__", ("results/theory", 999, None, False))
    monkeypatch.setattr(analysis.better_equal, "__defaults__", ("gd", "tolerance"))
    monkeypatch.setattr(methods, "__all__", [name for name in methods.__all__ if name != "names"])
    gd = type(methods.get("gd"))
    monkeypatch.setattr(gd.__init__, "__defaults__", (999, *gd.__init__.__defaults__[1:]))
    assert breaks(RELEASES["5f77251"]) == {
        "jpobench theory(--seeds)",
        "analysis.better_equal(baseline)",
        "methods.names",
        "methods gd(iterations)",
    }
