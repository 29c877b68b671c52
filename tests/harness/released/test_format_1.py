"""A folder that commit 7156832 wrote, with a plug-in, a failed cell and a replaced one."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import analysis

FIXTURE = Path(__file__).with_name("format-1")


@pytest.fixture(autouse=True)
def released_folder(here):
    shutil.copytree(FIXTURE, here, dirs_exist_ok=True)
    for record in here.glob("results/runs/*.json"):
        record.write_text(record.read_text().replace("/tmp/sweep", str(here)))


def edit(file, old, new):
    assert old in Path(file).read_text()
    Path(file).write_text(Path(file).read_text().replace(old, new))


def test_it_opens_whole(table):
    results = analysis.load("results")
    for name in ("examples", "cells", "curves"):
        stored = table("results", name)
        pd.testing.assert_frame_equal(getattr(results, name)[stored.columns], stored)
    assert (len(results.cells), len(results.planned), len(results.runs)) == (12, 12, 2)
    assert set(results.portraits["problem"]) == {"billiards", "decay", "wave-packet"}


def test_nothing_is_stale_and_it_verifies(cli):
    status = cli("status results").out
    assert "12 cells: 11 done, 1 failed, 0 stale, 0 missing" in status
    assert "cannot be checked" not in status
    assert cli("verify results").status == 0


def test_it_resumes_and_restores(cli, monkeypatch):
    monkeypatch.setenv("LICENCE_SERVER", "here")
    resumed = cli("run sweep.yaml --serial --out results")
    assert (resumed.status, "11 done, 1 to compute" in resumed.err) == (0, True)
    assert cli("status results").status == 0
    again = cli("run sweep.yaml --serial --out results --problems billiards --methods mine --set mine.steps=2")
    assert "Restored" in again.err and "nothing to do" in again.err


def test_it_takes_a_new_method_and_a_new_seed(cli, table):
    assert cli("run sweep.yaml --serial --out results --methods gd,mine --seeds 2").status == 0
    assert table("results", "cells").groupby("problem")["problem_fingerprint"].nunique().max() == 1
    assert analysis.load("results").cells.groupby(["problem", "method"])["fingerprint"].nunique().max() == 1
    assert cli("report results").status == 0
    assert "different options or code" not in Path("results/report/index.html").read_text()


def test_todays_code_gives_its_losses_and_merges_with_it(cli, table):
    assert cli("run sweep.yaml --serial --out new --methods bfgs,mine --problems billiards,decay").status == 0
    both = table("new").merge(table("results"), on=["problem", "method", "example"])
    assert list(both["loss_x"]) == pytest.approx(list(both["loss_y"]), abs=1e-9)
    assert cli("run sweep.yaml --serial --out more --methods bfgs,mine --seeds 1,").status == 0
    assert len(analysis.leaderboard(analysis.load("results", "more")))
    assert "holds 18 cells" in cli("merge more results --out all").out
    assert table("all", "cells").groupby("problem")["problem_fingerprint"].nunique().max() == 1
    assert "17 done, 1 failed, 0 stale" in cli("status all").out


def test_it_joins_the_shipped_results(cli):
    assert cli("report results --with-reference").status == 0
    methods = set(pd.read_csv("results/report/leaderboard.csv")["method"])
    assert {"mine", "bfgs", "supervised", "jpo", "jpo (reference)"} <= methods
    assert "bfgs (reference)" not in methods


@pytest.mark.parametrize(
    ("file", "old", "new", "stale", "reason"),
    [
        ("mine.py", "x[:, :1] * torch.exp", "1 * x[:, :1] * torch.exp", 0, ""),
        ("mine.py", "linspace(0, 5,", "linspace(0, 5.01,", 4, "decay behaves differently"),
        ("mine.py", '"rate", 0, 2', '"rate", 0, 2, start=0.5', 4, "decay behaves differently"),
        ("mine.py", 'name = "decay"', 'name = "decay"\n    version = 2', 4, "decay is now version 2"),
        ("helper.py", "0.25", "0.3", 3, "the source of helper.py changed"),
    ],
)
def test_an_edit_of_its_plugin(cli, file, old, new, stale, reason):
    edit(file, old, new)
    status, plan = cli("status results").out, cli("run sweep.yaml --out results --dry-run").out
    assert f"{stale} stale" in status and f"{stale + 1} to compute" in plan
    assert reason in status and reason in plan


def test_it_merges_with_cells_of_a_refactored_problem_but_not_of_a_changed_one(cli):
    edit("mine.py", "x[:, :1] * torch.exp", "1 * x[:, :1] * torch.exp")
    cli("run sweep.yaml --serial --out refactored --methods gd --problems decay")
    assert "holds 13 cells" in cli("merge results refactored --out all").out
    edit("mine.py", "1 * x[:, :1]", "2 * x[:, :1]")
    cli("run sweep.yaml --serial --out changed --methods gd --problems decay")
    assert "not comparable: the source of mine.py changed" in cli("report results changed").err
