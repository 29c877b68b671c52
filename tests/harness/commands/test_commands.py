import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import pytest

import analysis
from analysis.schema import VERSION_KEY

GRID = "run --problems billiards --methods bfgs --sizes 2 --out out"


def edit(folder, name, column, change):
    """As someone would, with pandas."""
    path = min(Path(folder, name).iterdir())
    frame = pd.read_parquet(path)
    frame.at[0, column] = change(frame.at[0, column])
    frame.to_parquet(path)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run quik", 'did you mean "quick"'),
        ("run absent.yaml", "no such sweep file"),
        (f"{GRID} --methods bgfs", 'did you mean "bfgs"'),
        (f"{GRID} --problems biliards", 'did you mean "billiards"'),
        (f"{GRID} --set bfgs.gtl=1", 'did you mean "gtol"'),
        (f"{GRID} --set bgfs.gtol=1", 'did you mean "bfgs"'),
        (f"{GRID} --set gtol", "LABEL.OPTION=VALUE"),
        (f"{GRID} --sizes 0", "--sizes: '0' should be greater than or equal to 1"),
        (f"{GRID} --seeds 0", "--seeds"),
        (f"{GRID} --jobs 0", "--jobs: 0 should be"),
        ("logs out", "no results here"),
        ("remove out --methods bfgs", "no results here"),
        (f"{GRID} --budget 0", "--budget"),
        (f"{GRID} --timeout nan", "--timeout"),
        (f"{GRID} --plugin absent.py", "no such plug-in file"),
        (f"{GRID} --out toys.py/out", "is not a folder"),
        (f"{GRID} --out /proc/out", "cannot be written"),
        (f"{GRID} --out odd://x", "cannot be opened"),
        (f"{GRID} --serial --address auto", "cannot go with"),
        (f"{GRID} --address head", "HOST:PORT"),
        ("run paper --seeds 100000", "too many"),
        ("status out", "no results here"),
        ("verify .", "no results here"),
        ("report out", "no results here"),
        ("report . --ties loose", "tolerance or exact"),
        ("merge a b --out out", "no results here"),
        ("new solver x", "new method NAME"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(cli, here, line, message):
    outcome = cli(line)
    assert (outcome.status, outcome.out, len(outcome.err.splitlines())) == (2, "", 1)
    assert message in outcome.err
    assert [path.name for path in here.iterdir()] == ["toys.py"]


def test_a_folder_with_the_users_own_examples_is_left_alone(cli):
    Path("examples").mkdir()
    Path("examples/mine.parquet").write_text("mine")
    assert cli(f"{GRID} --out .").status == 2
    assert Path("examples/mine.parquet").read_text() == "mine"


def test_a_dry_run_shows_the_plan_and_writes_nothing(toy):
    assert "4 cells in out: 0 done, 4 to compute" in toy("--dry-run").out
    assert not Path("out").exists()


def test_list_shows_plugins_presets_and_options(cli):
    listed = cli("list --plugin toys.py").out
    assert all(word in listed for word in ("billiards", "jpo", "guess", "slope=2.0", "quick"))


def test_commands_import_only_what_they_need(toy):
    toy(methods="guess,bfgs")
    script = """
import contextlib, sys
from harness.cli import main
def status(line):
    try:
        main(line.split())
    except SystemExit as ending:
        return ending.code
assert [status(line) for line in ("--help", "status out", "logs out", "report out")] == [0] * 4
assert not {"torch", "ray"} & set(sys.modules)
assert status("run --plugin toys.py --problems line --methods guess --sizes 2,3 --out out") == 0
assert "ray" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    assert Path("out/report/index.html").exists()


def test_verify_passes_on_what_a_run_wrote(toy, cli):
    toy("--set guess.refine=true", methods="guess,bfgs")
    assert "20 examples in 8 cells: all to the last bit" in cli("verify out").out


@pytest.mark.parametrize(
    ("name", "column", "change", "message"),
    [
        ("examples", "loss", lambda loss: loss * (1 - 1e-8), "loss is stored as"),
        ("examples", "loss", lambda loss: float("nan"), "loss is stored as nan"),
        ("examples", "fit_loss", lambda loss: 0.0, "fit_loss is stored as 0"),
        ("examples", "x", lambda x: x + 1e-6, "but x gives"),
        ("examples", "truth", lambda x: x + 1, "the stored truth"),
        ("examples", "example", lambda example: 1, "not numbered"),
        ("cells", "tie_atol", lambda tolerance: 1.0, "tie_atol is stored as 1.0"),
        ("cells", "seed", lambda seed: 9, "Damaged"),
    ],
)
def test_verify_catches_an_edit(toy, cli, name, column, change, message):
    toy()
    edit("out", name, column, change)
    outcome = cli("verify out")
    assert outcome.status == 1
    assert message in outcome.out


def test_verify_accepts_the_rounding_of_another_engine_on_a_chaotic_problem(cli):
    cli("run --problems ks --methods bfgs --sizes 8 --seeds 1 --budget 40 --serial --out out")
    edit("out", "cells", "problem_options", lambda text: json.dumps({**json.loads(text), "engine": "torch"}))
    assert "differ by rounding alone" in cli("verify out").out
    edit("out", "examples", "loss", lambda loss: loss + 1e-4)
    assert cli("verify out").status == 1


def test_verify_runs_no_code_from_inside_the_folder_unasked(toy, cli):
    toy("--out .")
    assert "give its file with --plugin" in cli("verify .").err
    assert cli("verify . --plugin toys.py").status == 0


def test_merge_joins_folders_into_one_that_resumes(toy, cli, same_losses):
    toy("--out a", sizes="2,3")
    toy("--out b", sizes="3,4")
    toy("--out whole", sizes="2,3,4")
    assert cli("merge a b --out out").status == 0
    same_losses("out", "whole")
    merged = analysis.load("out")
    pd.testing.assert_frame_equal(merged.examples, analysis.load("a", "b").examples)
    assert (len(merged.runs), len(list(Path("out/cells").iterdir()))) == (2, 1)
    assert merged.portraits.equals(analysis.load("a").portraits)
    assert cli("verify out").status == 0
    assert "nothing to do" in toy(sizes="2,3,4").err


def test_in_a_merge_success_beats_failure(toy, cli, monkeypatch, same_losses):
    toy("--out good", methods="watched")
    monkeypatch.setenv("TOY_NOTES", "/nowhere")
    assert toy(methods="watched").status == 1
    assert set(analysis.load("out", "good").cells["status"]) == {"ok"}
    assert cli("merge good --out out").status == 0
    same_losses("out", "good")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--set line.slope=3", "problem option slope 2.0 -> 3.0"),
        ("--set guess.scale=3", "method option scale 1.0 -> 3.0"),
        ("--budget 7", "budget none -> 7"),
        ("", "the results conflict"),
    ],
)
def test_merge_and_report_refuse_what_does_not_belong_together(toy, cli, flags, message):
    toy("--out a")
    toy(f"--out b {flags}", sizes="4" if flags else "2")
    edit("b", "examples", "loss", lambda loss: loss / 2)
    for command in ("merge", "report"):
        outcome = cli(f"{command} a b --out out")
        assert outcome.status == 2
        assert message in outcome.err
    assert not Path("out").exists()


@pytest.mark.parametrize("where", ["marker", "file"])
def test_a_newer_format_is_refused_by_every_command(toy, cli, where):
    toy()
    if where == "marker":
        Path("out/jpobench.json").write_text('{"format_version": 2}')
    else:
        path = min(Path("out/cells").iterdir())
        pq.write_table(pq.read_table(path).replace_schema_metadata({VERSION_KEY: b"2"}), path)
    for outcome in (toy(), *map(cli, ("status out", "verify out", "report out", "merge out --out other"))):
        assert outcome.status == 2
        assert "format version 2" in outcome.err


def test_load_warns_of_a_damaged_file_and_counts_its_cell_as_missing(toy):
    toy()
    min(Path("out/examples").iterdir()).write_bytes(b"")
    with pytest.warns(UserWarning, match="truncated or damaged"):
        results = analysis.load("out")
    assert (len(results.cells), len(results.planned)) == (3, 4)
