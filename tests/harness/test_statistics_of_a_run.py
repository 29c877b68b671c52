"""Parameter error, profiles and generalisation, held to the raw rows of a real run and to further runs."""

import numpy as np
import pandas as pd
import pytest
import torch

import analysis
import harness
import methods
import problems
from analysis.statistics.accuracy import FIRST_RELEASE_RANGES
from harness.cell.measure import measure
from harness.cli import main

GRID = {"problems": "wave-packet,robotic-arm,ivim", "sizes": 12, "seeds": [100, 101], "serial": True, "quiet": True}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    return harness.run(**GRID, methods="bfgs,gd,jpo", settings={"jpo.iterations": 10, "gd.iterations": 60}, out=out)


def test_parameter_error_is_that_of_the_raw_rows(run):
    rows = pd.read_parquet(f"{run.out}/examples").query("problem == 'ivim' and method == 'jpo'")
    truth, width = np.stack(rows["truth"]), np.array([0.6, 0.5, 2.5, 90])
    table = analysis.parameter_error(run.load()).query("problem == 'ivim' and method == 'jpo' and n == 12")
    points = (np.stack(rows["fit_x"]), np.stack(rows["x"]), np.array([1, 0.3, 1.75, 55]))
    expected = [np.linalg.norm((x - truth) / width, axis=1).mean() / 2 for x in points]
    assert [*table["error"], table["blind"].iloc[0]] == pytest.approx(expected)


@pytest.mark.parametrize("calls", [4, 7, 30])
def test_a_profile_tells_what_a_run_with_that_budget_solves(run, calls, tmp_path):
    grid = {**GRID, "problems": "robotic-arm", "methods": "bfgs,gd", "settings": {"gd.iterations": 60}}
    short = analysis.share_solved(harness.run(**grid, budget=calls, out=tmp_path).load()).query("n == 12")
    read = analysis.profiles(run.load(), calls=[calls]).query("problem == 'robotic-arm' and method != 'jpo'")
    assert list(read["solved"]) == pytest.approx(list(short["solved"]))


@pytest.mark.parametrize("rule", ["reference", "best"])
def test_a_profile_ends_at_the_share_solved(run, rule):
    ends = analysis.profiles(run.load(), rule).groupby(["problem", "method"])["solved"].last()
    shares = analysis.share_solved(run.load(), rule).query("n == 12 and problem != 'ivim'")
    assert list(ends) == pytest.approx(list(shares["solved"])) and 0 < ends.mean() < 1
    assert run.load().examples["improved_at"].map(len).max() < 25


def test_a_network_is_scored_on_other_examples_for_no_call():
    asked = []

    class Constant:
        def weight_change(self):
            return {}

        def predict(self, context, target):
            asked.append(target)
            return torch.zeros(len(target), 4)

    class Mine(methods.Method):
        name = "mine"

        def solve(self, task):
            task.network = Constant()
            return task.start

    result = measure(problems.get("robotic-arm"), Mine(), n=5, seed=100)
    seen, unseen = asked
    assert result.cell["forward_calls"] == 0 and not torch.isin(unseen, seen).any()
    assert result.cell["unseen_loss"] == pytest.approx(
        float((unseen - torch.tensor([2, 0])).square().sum(1).median() / 2)
    )
    errors = np.linalg.norm(np.array(result.examples["truth"]) / [2, 4, 4, 4], axis=1) / 2
    assert result.cell["seen_error"] == pytest.approx(errors.mean())


def test_a_narrowed_report_has_every_new_table_and_a_block_for_ivim(run, tmp_path):
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "report",
                run.out,
                "--out",
                str(tmp_path),
                *["--methods", "JPO", "--problems", "ivim,robotic-arm", "--sizes", "12"],
            ]
        )
    board = pd.read_csv(tmp_path / "leaderboard.csv")
    assert set(board["method"]) == {"bfgs", "jpo"} and set(board["problem"]) == {"overall", "ivim", "robotic-arm"}
    assert board.query("problem == 'ivim'")["solved"].isna().all()
    assert list(board.query("problem == 'overall'")["solved"]) == list(
        board.query("problem == 'robotic-arm'")["solved"]
    )
    cells = pd.read_parquet(f"{run.out}/cells").query("problem == 'ivim' and method == 'jpo'")
    fresh = pd.read_csv(tmp_path / "generalisation.csv").set_index("problem").loc["ivim"]
    assert list(fresh[["loss", "error"]]) == pytest.approx(list(cells[["unseen_loss", "unseen_error"]].mean()))
    assert {"profiles", "parameter_error", "generalisation"} <= {file.stem for file in tmp_path.glob("*.png")}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--methods jop", 'no method "jop"'),
        ("--sizes 3", "no N=3"),
        ("--sizes x", "whole number"),
        ("--solved all", "reference or best"),
    ],
)
def test_a_report_names_what_it_cannot_narrow_to(run, cli, flags, message):
    outcome = cli(f"report {run.out} --out page {flags}")
    assert outcome.status == 2 and message in outcome.err


@pytest.mark.parametrize("name", FIRST_RELEASE_RANGES)
def test_the_ranges_that_the_first_release_did_not_store(name):
    expected = zip(*((p.low, p.high, p.first_guess) for p in problems.get(name).parameters), strict=True)
    assert list(map(list, expected)) == list(FIRST_RELEASE_RANGES[name])
