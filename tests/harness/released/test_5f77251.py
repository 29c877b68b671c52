"""A folder that commit 5f77251 wrote, with a plug-in, a grid, a budget, a trained network and printed output."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import analysis


@pytest.fixture(autouse=True)
def released_folder(here):
    shutil.copytree(Path(__file__).with_name("format-1-5f77251"), here, dirs_exist_ok=True)
    for record in here.glob("results/runs/*.json"):
        record.write_text(record.read_text().replace("/tmp/sweep", str(here)))


def test_it_opens_whole(table, cli):
    results = analysis.load("results")
    for name in ("examples", "cells", "curves"):
        stored = table("results", name)
        pd.testing.assert_frame_equal(getattr(results, name)[stored.columns], stored)
    assert len(results.cells) == 8
    assert set(analysis.generalisation(results)["method"]) == {"supervised"}
    assert set(analysis.profiles(results)["method"]) == {"bfgs", "supervised", "mine(steps=2)", "mine(steps=5)"}
    assert "steps: 5" in cli("logs results").out


def test_it_verifies_and_resumes_with_nothing_to_do(cli):
    status = cli("status results").out
    assert "8 cells: 8 done" in status and "cannot be checked" not in status
    assert cli("verify results").status == 0
    assert "8 done, nothing to do" in cli("run sweep.yaml --out results --dry-run").out


def test_todays_code_gives_its_losses_and_merges_with_it(cli, table):
    assert cli("run sweep.yaml --serial --out new --methods mine --seeds 2").status == 0
    both = table("new").merge(table("results"), on=["problem", "method", "seed", "example"])
    assert len(both) == 16
    assert list(both["loss_x"]) == pytest.approx(list(both["loss_y"]), abs=1e-9)
    assert "holds 12 cells" in cli("merge results new --out all").out


def test_an_edit_of_its_helper_makes_the_plugins_cells_stale(cli):
    Path("helper.py").write_text("SHARE = 0.3\n")
    assert "4 done, 0 failed, 4 stale" in cli("status results").out
