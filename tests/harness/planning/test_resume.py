import json
from pathlib import Path

import pandas as pd
import pytest

import analysis
import harness


def files(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_only_new_cells_are_computed(toy, starts, table):
    assert toy(methods="watched").status == 0
    before = files()
    assert "4 done, nothing to do" in toy(methods="watched", sizes="3,2").err
    assert files() == before
    assert toy("--seeds 3", methods="watched,guess", sizes="2,3,5").status == 0
    assert sorted(starts()) == ["watched 2"] * 3 + ["watched 3"] * 3 + ["watched 5"] * 3
    assert before.items() <= files().items()
    assert len(table("out")) == 2 * 3 * (2 + 3 + 5)


def test_the_largest_cells_start_first(toy, starts):
    toy("--seeds 1", methods="watched", sizes="2,64,8")
    assert starts() == ["watched 64", "watched 8", "watched 2"]


def test_a_stale_result_is_explained_kept_and_restored_when_wanted_again(toy, starts, table):
    toy(methods="watched,guess")
    first = table("out")
    changed = toy("--set watched.scale=2", methods="watched,guess")
    assert "4 cells of watched on line (method option scale 1.0 -> 2.0)" in changed.err
    assert len(starts()) == 8
    assert len(table("out")) == len(first)
    assert list(table("out/replaced")["loss"]) == list(first.query("method == 'watched'")["loss"])
    assert list(table("out")["loss"]) != list(first["loss"])

    assert "Restored" in toy(methods="watched,guess").err
    assert len(starts()) == 8
    assert list(table("out")["loss"]) == list(first["loss"])


def test_an_edit_makes_cells_stale_in_status_and_in_a_run(toy, cli, here):
    toy(methods="guess,bfgs")
    assert cli("status out").status == 0
    (here / "toys.py").write_text((here / "toys.py").read_text().replace("task.start + self", "task.start - self"))
    status = cli("status out")
    assert status.status == 1
    assert "the source of toys.py changed" in status.out
    assert "8 cells: 4 done, 0 failed, 4 stale, 0 missing" in status.out
    assert "4 done, 4 to compute" in toy(methods="guess,bfgs").err


def test_cells_left_behind_by_a_narrower_run_are_called_stale(toy, cli):
    toy(methods="guess,bfgs")
    grid = "--methods guess --problems line --sizes 2,3 --seeds 2"
    narrower = cli(f"run --plugin toys.py {grid} --set line.slope=3 --serial --out out")
    assert "not part of this run: 4 cells of bfgs on line" in narrower.err
    assert "No tables" in narrower.out
    assert "problem option slope 2.0 -> 3.0" in cli("status out").out


def test_a_failed_cell_is_tried_again(toy, starts, table, monkeypatch, tmp_path):
    monkeypatch.setenv("TOY_NOTES", "/nowhere")
    failed = toy(methods="watched,guess")
    assert failed.status == 1
    assert "in solve" in failed.err  # the traceback, since --serial is for debugging
    monkeypatch.setenv("TOY_NOTES", str(tmp_path))
    assert "4 done, 4 to compute" in toy(methods="watched,guess").err
    assert list(table("out", "cells")["status"]) == ["ok"] * 8


@pytest.mark.parametrize("name", ["cells", "examples", "curves"])
@pytest.mark.parametrize("damage", ["truncated", "altered", "deleted"])
def test_a_damaged_file_costs_only_its_own_cells(toy, cli, same_losses, name, damage):
    toy()
    toy("--out undisturbed")
    victim = min(Path("out", name).iterdir())
    data = victim.read_bytes()
    victim.write_bytes(data[:100] if damage == "truncated" else data[:4] + bytes(60) + data[64:])
    if damage == "deleted":
        victim.unlink()
    assert "3 done, 0 failed, 0 stale, 1 missing" in cli("status out").out
    assert "3 done, 1 to compute" in toy().err
    same_losses("out", "undisturbed")
    assert list(Path("out/damaged").rglob("*.parquet"))


def test_the_budget_caps_calls_and_is_part_of_a_cell(toy, table):
    toy("--budget 3", methods="bfgs,gd")
    cells = table("out", "cells")
    assert (cells["forward_calls"] <= 3 * cells["n"]).all()
    assert cells.query("method == 'gd'")["exhausted"].all()
    assert "budget 3 -> 4" in toy("--budget 4 --dry-run", methods="gd").out


def test_any_label_is_stored_as_text(cli, here):
    labels = ["../up", "a/b", "<b>_50%&", "[red]x", "=1+1", "größe " * 30 + "."]
    methods = {label: {"name": "guess"} for label in labels}
    sweep = {"plugins": "toys.py", "sizes": 1, "problems": {"../..": {"name": "line"}}, "methods": methods}
    Path("odd.yaml").write_text(json.dumps(sweep))
    assert cli("run odd.yaml --serial").status == 0
    results = analysis.load("results/odd")
    assert list(results.cells["method"]) == sorted(labels)
    assert set(results.portraits["problem"]) == {"../.."}
    assert "[red]x" in cli("status results/odd").out
    assert sorted(path.name for path in here.iterdir()) == ["odd.yaml", "results", "toys.py"]


def test_a_serial_run_survives_hangs_and_exits_when_it_has_a_timeout(cli, table):
    methods = {fault: {"name": "faulty", "options": {"fault": fault}} for fault in ("hang", "exit")}
    methods["hang"]["timeout"] = 1
    sweep = {"plugins": "toys.py", "sizes": 1, "problems": "line", "methods": {**methods, "guess": None}}
    Path("methods.py").write_text("raise RuntimeError")
    Path("faults.yaml").write_text(json.dumps(sweep))
    assert cli("run faults.yaml --serial --out out").status == 1
    cells = table("out", "cells").set_index("method")
    assert dict(cells["status"]) == {"exit": "failed", "guess": "ok", "hang": "timeout"}
    assert "status 3" in cells["error"]["exit"]
    assert cells["output"]["exit"] == "before the fault\n" and cells["output"]["hang"].endswith("xlast words")


def test_python_gives_what_the_command_gives(toy, same_losses):
    toy("--set guess.scale=0.5")
    grid = {
        "problems": ["line"],
        "methods": "guess",
        "sizes": [3, 2],
        "seeds": range(2),
        "plugins": "toys.py",
    }
    summary = harness.run(**grid, settings={"guess.scale": 0.5}, out=Path("python"), serial=True, quiet=True)
    assert summary == harness.Summary("python", total=4, computed=4, failed=0)
    same_losses("out", "python")
    results = summary.load()
    assert isinstance(results.examples, pd.DataFrame)
    assert (len(results.planned), len(results.runs)) == (4, 1)
    assert results.runs[0].seconds > 0


def test_the_recorded_command_repeats_a_run(toy, cli, same_losses):
    toy("--seeds 5, --budget 9 --set guess.scale=3")
    (run,) = analysis.load("out").runs
    assert cli(run.command.removeprefix("jpobench"), "--out", "again").status == 0
    same_losses("out", "again")
