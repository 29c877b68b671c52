"""The results in analysis/reference, held to the code that ships with them."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import analysis
from analysis.published.claims import judge_claims
from analysis.reference import FOLDER, with_reference
from analysis.statistics.narrowing import at_largest_sizes
from tools.ship import refusal, ship

ROOT = Path(__file__).parents[2]
NAMES = sorted(marker.parent.name for marker in FOLDER.glob("*/jpobench.json"))


@pytest.mark.parametrize("name", NAMES)
def test_they_are_complete_and_current(name, cli):
    board = analysis.leaderboard(analysis.load(FOLDER / name))
    assert not board[["failed", "missing"]].to_numpy().any()
    assert " 0 failed, 0 stale, 0 missing." in cli("status", FOLDER / name).out


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in NAMES if name != "measured"])
def test_they_pass_verify(name, cli):
    outcome = cli("verify", FOLDER / name)
    assert outcome.status == 0, outcome


def test_the_measured_results_hold_no_data_and_verify_names_the_file(cli):
    results = analysis.load(FOLDER / "measured")
    assert results.examples["truth"].isna().all()
    assert set(results.portraits["name"]) == {"low", "high", "start", "fit"}
    outcome = cli("verify reference://measured")
    (digest,) = re.findall(r"`([0-9a-f]{64})`", (ROOT / "docs/problems.md").read_text())
    assert outcome.status == 2
    assert all(words in outcome.err for words in (digest, "xrr_dataset.h5", "Schreiber group", "--data FILE"))


def test_the_report_credits_the_measured_curves(cli):
    assert cli("report reference://measured --problems xrr-wide --methods bfgs --out page").status == 0
    assert "The Schreiber group at the University of Tübingen" in Path("page/index.html").read_text("utf-8")


def test_they_are_small():
    assert sum(file.stat().st_size for file in FOLDER.rglob("*") if file.is_file()) < 30e6


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("paper", "--problems wave-packet,billiards,ks,fluid,robotic-arm --sizes 4"),
        ("fair", "--problems wave-packet,billiards,ks,robotic-arm --sizes 128 --budget 500"),
        ("hard", "hard --sizes 256"),
        pytest.param("realistic", "realistic --refinement bfgs", marks=pytest.mark.slow),
        ("paper-readings", "paper-readings --sizes 4"),
    ],
)
def test_a_newcomer_joins_them_on_every_problem(name, flags, cli):
    with open("stay.py", "w") as file:
        file.write(
            "from methods import Method\n"
            "class Stay(Method):\n"
            "    name = 'stay'\n"
            "    def solve(self, task): return task.start\n"
        )
    outcome = cli(f"run {flags} --plugin stay.py --methods stay --seeds 1 --serial --out out")
    assert outcome.status == 0, outcome
    assert outcome.out.count(" yours") > len(set(analysis.load("out").cells["problem"]))
    joined = with_reference(analysis.load("out"))
    assert f'the shipped reference "{name}"' in joined.notes[0]
    board = analysis.leaderboard(joined).query("scope == 'problem'")
    assert set(board["problem"]) == set(analysis.load(FOLDER / name).cells["problem"])
    for _, rows in board.groupby("problem"):
        ranks = rows.set_index("method")["rank"]
        rival = "mixture-density" if name in ("hard", "realistic") else "neural-adjoint"
        assert {"bfgs", "jpo", "supervised", rival} <= set(ranks.index)
        assert ranks["auto"] < ranks["stay"]


def test_the_readme_shows_their_leaderboard():
    board = analysis.leaderboard(analysis.load(FOLDER / "realistic")).set_index(["problem", "method"])
    problems, lines = ("thin-film", "seismic", "lorenz96", "orbits", "reflectivity", "overall"), []
    for method, row in board.loc["overall"].iterrows():
        shares = " | ".join(f"{100 * board['solved'][problem, method]:.1f}" for problem in problems)
        label = f"**{method}: the line to beat**" if row["line_to_beat"] else method
        lines.append(f"| {row['rank']} | {label} | {shares} | {row['calls']:,.0f} | {row['seconds']:.0f} |")
    assert len(lines) == 11
    assert "\n".join(lines) in (ROOT / "README.md").read_text()


def test_the_docs_show_the_results_on_measured_curves():
    board = analysis.leaderboard(analysis.load(FOLDER / "measured")).set_index(["problem", "method"])
    solved, lines = 100 * board["solved"], []
    for method, row in board.loc["overall"].iterrows():
        shares = " | ".join(f"{solved[problem, method]:.1f}" for problem in ("xrr-narrow", "xrr-wide", "overall"))
        interval = f"{100 * row['solved_low']:.1f} to {100 * row['solved_high']:.1f}"
        lines.append(f"| {row['rank']} | {method} | {shares} | {interval} | {row['indistinguishable_from']} |")
    assert len(lines) == 11
    assert "\n".join(lines).replace("|  |", "| |") in (ROOT / "docs/leaderboard.md").read_text()
    for ranges in ("narrow", "wide"):
        shares = solved[f"xrr-{ranges}"]
        rival = shares.drop("auto").idxmax()
        line = f"| {ranges} ranges | {shares['auto']:.0f} | {shares['bfgs']:.0f} | {shares[rival]:.0f} ({rival}) |"
        assert line in (ROOT / "README.md").read_text()


def test_the_docs_show_the_results_without_noise():
    board = analysis.leaderboard(at_largest_sizes(analysis.load(FOLDER / "hard"))).set_index(["problem", "method"])
    problems, lines = ("thin-film", "seismic", "lorenz96", "overall"), []
    for method, row in board.loc["overall"].iterrows():
        shares = " | ".join(f"{100 * board['solved'][problem, method]:.1f}" for problem in problems)
        error = f"{board['median_error']['ivim', method]:.3f}" if ("ivim", method) in board.index else "\N{EN DASH}"
        lines.append(f"| {row['rank']} | {method} | {shares} | {row['calls']:,.0f} | {error} |")
    assert len(lines) == 17
    assert "\n".join(lines) in (ROOT / "docs/leaderboard.md").read_text()


def test_the_docs_give_every_verdict_on_the_paper():
    page = (ROOT / "docs/reproduction.md").read_text()
    rows = re.findall(r"\| ([^|]+) \| (\S+) \| (\S+) to (\S+) \| (holds|does not hold|cannot tell) \|", page)
    claims = judge_claims(analysis.load("reference://paper", "reference://paper-readings"))
    shown = [(problem, *map(float, numbers), verdict) for problem, *numbers, verdict in rows]
    computed = [
        (c.problem, *(round(x, 1 if c.unit in ("%", "points") else 2) for x in (c.ours, c.low, c.high)), c.verdict)
        for c in claims.itertuples()
    ]
    assert sorted(shown) == sorted(computed)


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
    assert cli("run --problems ivim,billiards --methods bfgs,gd --sizes 8 --seeds 2 --serial --out run").status == 0
    ship(Path("run"), Path("shipped"))
    whole, thin = analysis.load("run"), analysis.load("shipped")
    for statistic in (analysis.leaderboard, analysis.profiles, analysis.parameter_error):
        assert statistic(thin).equals(statistic(whole))
    assert analysis.profiles(thin, "best").equals(analysis.profiles(whole, "best"))
    improved = thin.examples.dropna(subset="improved_at")
    assert set(improved["problem"]) == {"billiards"}
    assert [len(losses) > 0 for losses in improved["improved_to"]] == list(improved["loss"] <= 1e-9)
    assert 0 < (improved["loss"] <= 1e-9).mean() < 1
    numbers = whole.curves.select_dtypes(float).columns
    np.testing.assert_allclose(thin.curves[numbers], whole.curves[numbers], rtol=5e-4)
    kept = thin.curves["estimates"].dropna()
    assert list(kept.index) == list(whole.curves.query("seed == 0").index)
    assert [[list(x) for x in row] for row in kept] == [[list(row[0])] for row in whole.curves["estimates"][kept.index]]


def test_shipping_keeps_the_points_before_refinement_or_their_error(cli):
    Path("run.yaml").write_text(
        "sizes: [4]\nbudget: 100\nproblems: [ivim]\n"
        "methods: {bfgs: {}, adam: {}, restarts: {name: adam, refinement: restarts}}\n"
    )
    assert cli("run run.yaml --serial --out run").status == 0
    ship(Path("run"), Path("once"))
    ship(Path("once"), Path("twice"))
    assert set(pd.read_parquet("twice/examples").dropna(subset="fit_x")["method"]) == {"adam"}
    whole, thin = analysis.load("run"), analysis.load("twice")
    pd.testing.assert_frame_equal(analysis.parameter_error(thin), analysis.parameter_error(whole))
    points = [each.examples.query("method != 'restarts'").sort_values(["method", "example"]) for each in (whole, thin)]
    np.testing.assert_array_equal(*(np.stack(each["fit_x"]) for each in points))
    outcome = cli("verify twice")
    assert (outcome.status, "before restarts are not verified in 1 cell" in outcome.out) == (0, True), outcome
    assert "not verified" not in cli("verify run").out


def test_a_copy_of_shipped_results_keeps_their_records_and_can_be_edited(cli):
    assert cli("merge reference://jpo-ablation --out copy").status == 0
    assert analysis.load("copy").runs == analysis.load("reference://jpo-ablation").runs != ()
    assert cli("remove copy --problems lorenz96").status == 0
    assert "lorenz96" not in set(analysis.load("copy").planned["problem"])
    assert len(analysis.load("copy").runs) == 1
    (record,) = Path("copy/runs").iterdir()
    record.write_bytes(record.read_bytes()[:50])
    assert analysis.load("copy").runs == () and len(analysis.load("copy").cells)


def test_shipping_refuses_a_folder_that_would_spoil_the_shipped_one(cli):
    assert (
        cli("run --problems billiards --methods bfgs --sizes 128 --seeds 1 --budget 500 --serial --out fair").status
        == 0
    )
    assert refusal(Path("fair"), Path("nothing-shipped")) is None
    lost = len(analysis.load(FOLDER / "fair").cells) - 1
    assert f"lacks {lost} of the shipped cells" in refusal(Path("fair"), FOLDER)
    assert "the name of its preset" in refusal(Path("fair/.."), FOLDER)
    cli("new method mine")
    assert cli("run --plugin mine.py --problems billiards --methods mine --sizes 2 --serial --out fair").status == 0
    assert "mine on billiards is not built in" in refusal(Path("fair"), Path("nothing-shipped"))
