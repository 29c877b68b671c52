"""The results in analysis/reference, held to the code that ships with them."""

import re
from pathlib import Path

import pytest

import analysis
from analysis.reference import FOLDER, with_reference
from harness.commands.ship import ship

OF_VERSION_1 = {"paper": ["auto"], "fair": ["auto", "levenberg-marquardt"]}
"""The methods that have a later version than their shipped cells, as the README says."""


@pytest.mark.parametrize("name", OF_VERSION_1)
def test_they_are_complete_and_pass_verify(name, cli):
    board = analysis.leaderboard(analysis.load(FOLDER / name))
    assert not board[["failed", "missing"]].to_numpy().any()
    outcome = cli("verify", FOLDER / name)
    assert outcome.status == 0, outcome
    stale = re.findall(r"^Stale: (\S+) on .*\): (.*)$", cli("status", FOLDER / name).out, re.MULTILINE)
    assert set(stale) == {(method, f"{method} is now version 2") for method in OF_VERSION_1[name]}


def test_they_are_small():
    assert sum(file.stat().st_size for file in FOLDER.rglob("*") if file.is_file()) < 10e6


@pytest.mark.parametrize(("name", "flags"), [("paper", "--sizes 4"), ("fair", "--sizes 128 --budget 500")])
def test_a_newcomer_joins_them_on_every_problem(name, flags, cli):
    problems = sorted(analysis.load(FOLDER / name).cells["problem"].unique())
    with open("stay.py", "w") as file:
        file.write(
            "from methods import Method\n"
            "class Stay(Method):\n"
            "    name = 'stay'\n"
            "    def solve(self, task): return task.start\n"
        )
    grid = f"--methods stay --problems {','.join(problems)} --seeds 1 {flags}"
    outcome = cli(f"run --plugin stay.py {grid} --serial --out out")
    assert outcome.status == 0, outcome
    board = analysis.leaderboard(with_reference(analysis.load("out"))).query("scope == 'problem'")
    for problem in problems:
        ranks = board[board["problem"] == problem].set_index("method")["rank"]
        assert {"bfgs", "jpo", "supervised", "neural-adjoint"} <= set(ranks.index)
        assert ranks["auto"] < ranks["stay"]


def test_the_readme_shows_their_leaderboard():
    readme = (Path(__file__).parents[2] / "README.md").read_text()
    board = analysis.leaderboard(analysis.load(FOLDER / "paper")).query("scope == 'overall'")
    assert len(board) == 6
    for row in board.itertuples():
        shares = " | ".join(f"{100 * share:.1f}" for share in (row.solved, row.fit_solved, row.score))
        assert f"| {row.rank} | {row.method} | {shares} |" in readme


def test_they_can_be_named_from_anywhere(cli):
    assert (
        cli("report reference://fair --problems billiards --methods gd").out.strip().endswith("fair-report/index.html")
    )
    assert Path("results/fair-report/leaderboard.csv").is_file()
    assert analysis.load("reference://Fair/").cells.equals(analysis.load(FOLDER / "fair").cells)
    outcome = cli("status reference://../loading")
    assert (outcome.status, "choose from fair, " in outcome.err) == (2, True)


@pytest.mark.parametrize(
    "command",
    [
        "run fair --serial --out reference://fair",
        "remove reference://fair --methods gd",
        "merge reference://paper --out reference://fair",
        "report reference://fair --out reference://fair",
        "theory --serial --out reference://fair",
    ],
)
def test_no_command_changes_them(command, cli):
    outcome = cli(command)
    assert (outcome.status, "shipped results cannot be changed" in outcome.err) == (2, True)


def test_shipping_drops_only_what_no_report_shows(cli):
    assert cli("run --problems ivim,billiards --methods bfgs --sizes 2 --seeds 2 --serial --out run").status == 0
    ship(Path("run"), Path("shipped"))
    whole, thin = analysis.load("run"), analysis.load("shipped")
    for statistic in (analysis.leaderboard, analysis.profiles, analysis.parameter_error):
        assert statistic(thin).equals(statistic(whole))
    assert set(thin.examples.dropna(subset="improved_at")["problem"]) == {"billiards"}
    kept = thin.curves["estimates"].dropna()
    assert list(kept.index) == list(whole.curves.query("seed == 0").index)
    assert [[list(x) for x in row] for row in kept] == [[list(row[0])] for row in whole.curves["estimates"][kept.index]]
