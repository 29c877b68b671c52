import json
from pathlib import Path

import pandas as pd
import pytest

from harness.planning.plan import make_plan, sweep_text
from harness.planning.sweep import Sweep

GRID = "{learning_rate: [0.01, 1e-3], Reduction: [clip, vote]}"
FOUR = [f"jpo(learning_rate={rate} reduction={kind})" for rate in (0.01, 0.001) for kind in ("clip", "vote")]


@pytest.fixture
def plan(tmp_path):
    def make(jpo=f"{{grid: {GRID}}}", billiards="", settings=(), **flags):
        file = tmp_path / "sweep.yaml"
        file.write_text(f"sizes: 2\nmethods:\n  bfgs:\n  jpo: {jpo}\nproblems:\n  billiards: {billiards}\n")
        return make_plan(file, Sweep.checked(flags, "--"), settings)

    return make


def options(plan, kind="method"):
    return {getattr(p.planned, kind): json.loads(p.planned.identity[f"{kind}_options"]) for p in plan.pairings}


def test_each_setting_has_a_label_that_names_its_values(plan, tmp_path):
    found = options(plan(methods="jpo"))
    assert list(found) == FOUR
    assert [(o["learning_rate"], o["reduction"]) for o in found.values()][1:3] == [(0.01, "vote"), (0.001, "clip")]
    assert list(options(plan(methods=f"bfgs,{FOUR[2]}"))) == ["bfgs", FOUR[2]]
    assert set(options(plan("{grid: {reduction: [vote, clip], learning-rate: [0.001, .01]}}"))) == {"bfgs", *FOUR}
    lists = options(plan("{grid: {hidden: [[8, 8], 4], refine: false}}", methods="jpo"))
    assert {label: o["hidden"] for label, o in lists.items()} == {
        "jpo(hidden=[8 8] refine=false)": [8, 8],
        "jpo(hidden=4 refine=false)": [4],
    }
    (tmp_path / "recorded.yaml").write_text(sweep_text(plan()))
    assert options(make_plan(tmp_path / "recorded.yaml", Sweep())) == options(plan())


def test_a_grids_label_reaches_all_its_settings(plan):
    pairings = f"{{methods: {{'{FOUR[0]}': {{skip: true}}, jpo: {{options: {{iterations: 7}}}}}}}}"
    found = options(plan(billiards=pairings, settings=["billiards.jpo.percentile=50"], methods="jpo"))
    assert {label: (o["iterations"], o["percentile"]) for label, o in found.items()} == dict.fromkeys(FOUR[1:], (7, 50))


def test_a_problem_may_have_a_grid(plan):
    found = options(plan(billiards="{grid: {friction: [0.5, 1]}}", problems="billiards"), "problem")
    assert {label: o["friction"] for label, o in found.items()} == {
        "billiards(friction=0.5)": 0.5,
        "billiards(friction=1)": 1,
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"jpo": "{grid: {percentile: []}}"}, "methods.jpo.grid.percentile: should not be empty"),
        ({"jpo": "{grid: [1, 2]}"}, "methods.jpo.grid"),
        ({"jpo": "{grid: {percentile: [1, 1.0]}}"}, '"jpo(percentile=1)" is given twice'),
        ({"jpo": "{grid: {percentil: [1]}}"}, 'did you mean "percentile"'),
        ({"jpo": "{grid: {percentile: [1, 200]}}"}, "percentile = 200"),
        ({"jpo": f"{{grid: {{iterations: {[*range(40)]}, percentile: {[*range(40)]}}}}}"}, "1,600 settings"),
        ({"jpo": f"{{grid: {{hidden: [{[1] * 200}]}}}}"}, "labels of their own"),
        ({"jpo": f"{{grid: {GRID}, options: {{reduction: sum}}}}"}, "belongs to its grid"),
        ({"billiards": "{methods: {jpo: {options: {reduction: sum}}}}"}, "belongs to its grid"),
        ({"settings": ["jpo.learning-rate=1"]}, "belongs to its grid"),
    ],
)
def test_a_bad_grid_is_refused(plan, arguments, message):
    with pytest.raises(ValueError) as refusal:
        plan(**arguments)
    assert message in str(refusal.value)


def test_the_report_shows_each_setting_the_best_and_how_many_were_tried(cli, monkeypatch):
    monkeypatch.setattr("analysis.report.drawing._picture", lambda *_: None)  # drawing takes seconds
    methods = {"bfgs": {"grid": {"gtol": [0, 1000]}}, "guess": {"grid": {"scale": [1, 2, 3]}}}
    Path("s.yaml").write_text(json.dumps({"plugins": "toys.py", "sizes": 2, "problems": "line", "methods": methods}))
    assert "Settings tried: 2 of bfgs, 3 of guess" in cli("run s.yaml --serial --out out").out
    assert cli("remove out --methods guess(scale=3)").status == 0
    assert cli("report out --methods bfgs,guess(scale=1)").status == 0
    rows = pd.read_csv("out/report/grids.csv").query("scope == 'problem' and grid == 'bfgs'")
    assert rows[["method", "solved", "tried", "best"]].values.tolist() == [
        ["bfgs(gtol=0)", 1, 2, True],
        ["bfgs(gtol=1000)", 0, 2, False],
    ]
    page = Path("out/report/index.html").read_text()
    for words in ("best of 2", "against bfgs(gtol=0)", "1 other setting, since removed", "1 other setting, left out"):
        assert words in page
