"""`logs`, `remove`, `doctor`, and what a run says before and after."""

import re
from dataclasses import replace
from pathlib import Path

import analysis
from analysis.loading.folder import Folder
from harness.cell.output import MOST_BYTES
from harness.commands.doctor import nodes
from harness.commands.doctor.destination import check_folder
from harness.storage.lock import locked


def test_what_a_cell_prints_is_shown_and_stored_up_to_a_size(toy, cli, table):
    assert "before the fault" in toy(methods="faulty,guess").out
    toy("--set chatty.lines=50000", methods="chatty", sizes="2")
    output = table("out", "cells").set_index("method")["output"]
    assert output["guess"].isna().all()
    for text in output["chatty"]:
        assert MOST_BYTES - 10 < len(text.encode()) <= MOST_BYTES
        assert re.fullmatch(r"líne 0\n.*more was printed here.*líne 49999\nloss \[red\].*", text, re.DOTALL)
    logs = cli("logs out --methods faulty,guess --sizes 3").out
    assert logs.count("before the fault\nTraceback") == 2 and "faulty on line, N=3, seed 1: failed" in logs
    assert "2 cells printed nothing" in logs and "N=2" not in logs
    assert "\nloss [red]\\x1b[2J\n" in cli("logs out --methods chatty").out
    assert 'no method "gues"; they have chatty, faulty, guess' in cli("logs out --methods gues").err


def test_remove_sets_cells_aside_until_a_run_asks_for_them_again(toy, cli, starts, table, same_losses):
    toy("--out whole", methods="watched,guess")
    toy(methods="watched,guess")
    toy(methods="faulty")
    max(Path("out/cells").iterdir()).unlink()
    for flags in ("", "--methods nobody", "--methods guess --sizes 9"):
        assert cli(f"remove out {flags}").status == 2
    assert "Removed 4 cells" in cli("remove out --methods FAULTY").out  # the failed and the missing
    assert "Removed 2 cells" in cli("remove out --methods watched --problems line --sizes 3").out
    status = cli("status out")
    assert (status.status, "6 cells: 6 done" in status.out) == (0, True)
    assert len(analysis.load("out").planned) == 6 and len(table("out")) == 14
    before = starts()
    assert "Restored from replaced/: 2 cells" in toy(methods="watched,guess").err
    assert starts() == before
    same_losses("out", "whole")


def test_a_broken_plugin_blocks_only_the_runs_that_may_need_it(cli):
    Path("lacking.py").write_text(
        "import absent, methods\nclass A(methods.Method):\n    name = 'adam'\nclass B(A):\n    name = 'theirs'\n"
    )
    Path("garbled.py").write_text("def (")
    Path("s.yaml").write_text(
        "plugins: [lacking.py, toys.py, garbled.py]\nsizes: 2\nproblems: [line]\nmethods: [guess, theirs, adam, bfgs]"
    )
    outcome = cli("run s.yaml --methods guess,bfgs --serial")
    assert outcome.status == 0
    assert "needs nothing of it: lacking.py" in outcome.err and "garbled.py, line 1" in outcome.err
    for line in ("s.yaml", "s.yaml --methods theirs", "s.yaml --methods adam", "--plugin lacking.py --problems ks"):
        outcome = cli(f"run {line} --dry-run")
        assert (outcome.status, "No module named 'absent'" in outcome.err) == (2, True), line
    assert 'did you mean "bfgs"' in cli("run s.yaml --methods bgfs --dry-run").err


def test_the_doctor_tells_rounding_from_a_wrong_result_and_finds_a_bad_folder(here):
    expected = nodes._expected()
    for factor, verdict in ((1 + 1e-12, "ok"), (1.0001, "FAIL"), (float("nan"), "FAIL")):
        assert nodes._agreement("CPU", expected.job, replace(expected, losses=expected.losses * factor))[0] == verdict
    assert "is not a folder" in check_folder("toys.py/out").text
    with locked(Folder.at("out")):
        assert "in use by another" in check_folder("out").text


def test_a_dry_run_shows_where_each_pairing_runs(cli):
    Path("s.yaml").write_text(
        "sizes: [8, 128]\nmethods: {bfgs: , supervised: {sizes: 128}, gd: {resources: {gpus: 0.5}}, "
        "neural-adjoint: {resources: {gpus: 0}}}\nproblems: [billiards, fluid]"
    )

    def places(text):
        return [row.split(None, 6)[6].strip() for row in text.splitlines() if row.startswith(("billiards", "fluid"))]

    rest = ["GPU", "0.5 GPU, as asked", "CPU"]
    assert places(cli("run s.yaml --dry-run --address auto").out) == ["CPU", *rest, "CPU; GPU from N=128", *rest]
    here = cli("run s.yaml --dry-run").out
    if "no usable GPU here" in here:
        assert places(here) == ["CPU", "CPU", *rest[1:]] * 2 and "3 cells would gain" in here


def test_a_run_without_the_baseline_is_ranked_where_shipped_results_cover_it(cli):
    line = "run --plugin toys.py --methods guess --problems billiards --seeds 1 --serial"
    covered, other = (cli(f"{line} --sizes {n} --out out{n}").out for n in (4, 3))
    assert re.search(r"Your rank among.*\n +auto +1 .*\n +guess +[2-9] +0\.0 +1\.00 +yours", covered, re.DOTALL)
    assert "--methods bfgs" not in covered and "report out4 --with-reference" in covered
    assert "--methods bfgs" in other and "Your rank" not in other


def test_removing_a_label_twice_leaves_the_others_of_its_name(cli, table):
    Path("two.yaml").write_text("sizes: 1\nproblems: billiards\nmethods: {gd: , gd-long: {name: gd}}")
    cli("run two.yaml --set gd.iterations=2 --serial --out out")
    assert ["Removed 1 cell." in cli("remove out --methods gd").out for _ in range(2)] == [True, False]
    assert list(table("out", "cells")["method"]) == ["gd-long"]
