"""Tables small enough to work out on paper."""

from dataclasses import replace

import numpy as np
import pytest

import analysis
from analysis.statistics.caveats import diagnostics

RANGES = {"parameters": ["a", "b"], "low": [0, 0], "high": [1, 10], "start": [0.5, 5]}


@pytest.fixture
def fitted(cell):
    """A cell whose examples have the truth (0.5, 3), and these offsets from it as shares of the ranges."""

    def make(method, offsets, loss=None, ranges=True, **columns):
        row, examples = cell(method, loss or [0] * len(offsets), **columns)
        row.update(RANGES if ranges else {})
        for example, (a, b) in zip(examples, offsets, strict=True):
            example.update(truth=[0.5, 3], x=[0.5 + a, 3 + 10 * b], fit_x=[0.5 + 2 * a, 3 + 20 * b])
        return row, examples

    return make


def test_parameter_error_averages_examples_and_then_seeds(fitted, results):
    sweep = results(fitted("m", [(0.1, 0.1), (0.1, -0.7)]), fitted("m", [(0, 0), (0.2, 0.2)], seed=1))
    table = analysis.parameter_error(sweep).query("n == 2").set_index("stage")
    assert table["error"].to_dict() == pytest.approx({"fit": 0.4, "final": 0.2})
    assert table.loc["final", "blind"] == pytest.approx(0.02**0.5)


def test_cells_without_ranges_are_shown_as_lacking(fitted, results):
    table = analysis.parameter_error(results(fitted("m", [(0, 0)], ranges=False)))
    assert table["error"].isna().all() and set(table["lacking"]) == {1}


def test_the_report_says_when_low_losses_mislead(fitted, results):
    far = fitted("bfgs", [(0.3, 0.3), (0.5, 0.5), (0, 0), (0.9, 0.9)], [0, 0, 0, 5], reference=[0] * 4)
    answers, loss = diagnostics(results(far), "bfgs")
    assert "the answers of bfgs are on average no nearer" in answers and "67% of the solved fits" in loss
    (weak,) = diagnostics(results(fitted("bfgs", [(0, 0), (0.9, 0.9)], [0, 5], reference=[0, 0])), "bfgs")
    assert "no nearer" in weak and "low loss" not in weak
    assert not diagnostics(results(fitted("bfgs", [(0.01, 0)], reference=[0])), "bfgs")


def test_a_problem_judged_by_error_has_a_block_of_its_own(cell, fitted, results):
    noisy = {"problem": "noisy", "judged_by": "error"}
    sweep = results(
        cell("bfgs", [0, 1], reference=[0, 0]),
        fitted("bfgs", [(0.3, 0.3)], [0], **noisy),
        fitted("bfgs", [(0.1, 0.1)], [0], seed=1, **noisy),
        fitted("net", [(0.1, 0.1)], [9], **noisy),
        fitted("net", [(0.1, 0.1)], [9], seed=1, **noisy),
        fitted("shy", [(0, 0)], [9], **noisy),
    )
    board = analysis.leaderboard(sweep)
    assert board.query("scope == 'overall'")[["method", "solved"]].to_numpy().tolist() == [["bfgs", 0.5]]
    block = board.query("problem == 'noisy'")
    assert list(block["method"]) == ["net", "bfgs", "shy"] and list(block["rank"]) == [1, 2, 3]
    assert list(block["error"]) == pytest.approx([0.1, 0.2, np.nan], nan_ok=True)


def test_a_few_runaway_fits_do_not_decide_the_rank_by_error(fitted, results):
    noisy = {"problem": "noisy", "judged_by": "error"}
    runaway = fitted("near", [(0.1, 0.1)] * 4 + [(100.1, 100.1)], **noisy)
    board = analysis.leaderboard(results(runaway, fitted("far", [(0.2, 0.2)] * 5, **noisy)))
    assert list(board["method"]) == ["near", "far"]
    assert list(board["median_error"]) == pytest.approx([0.1, 0.2])
    assert list(board["error"]) == pytest.approx([20.1, 0.2])


def test_solved_does_not_depend_on_who_else_ran_unless_asked(cell, results):
    own, rival = cell("bfgs", [1, 3], reference=[2, 2]), cell("deep", [0.5, 0.5], reference=[2, 2])

    def share(*cells, **rule):
        return analysis.leaderboard(results(*cells), **rule).set_index("method")["solved"]["bfgs"].max()

    assert [share(own), share(own, rival), share(own, rival, solved="best")] == [0.5, 0.5, 0]


def test_the_leaderboard_shows_what_came_before_refinement(cell, results):
    sweep = results(cell("bfgs", [0, 1, 1, 1]), cell("m", [0, 0, 0, 0], fit=[2, 0, 1, 2]))
    row = analysis.leaderboard(sweep).iloc[0]
    assert list(row[["method", "solved", "fit_solved", "score", "fit_score"]]) == ["m", 1, 0.25, 0.875, 0.375]


def test_profiles(cell, results):
    def improving(method, paths, **columns):
        row, examples = cell(method, [path[-1][1] for path in paths], reference=[1] * len(paths), **columns)
        for example, path in zip(examples, paths, strict=True):
            example["improved_at"], example["improved_to"] = zip(*path, strict=True)
        return row, examples

    sweep = results(
        improving("m", [[(1, 9), (4, 1), (20, 0.5)], [(2, 9), (7, 2)]]),
        improving("m", [[(1, 0.9)], [(2, 3), (11, 1)]], seed=1),
        cell("old", [1, 1], reference=[1, 1]),
    )
    table = analysis.profiles(sweep).set_index(["method", "calls"])
    assert table.loc["m", "solved"].to_dict() == {1: 0.25, 2: 0.5, 3: 0.5, 4: 0.5, 5: 0.5, 6: 0.75, 8: 0.75, 10: 0.75}
    assert table.loc["old", "solved"].isna().all() and set(table.loc["old", "lacking"]) == {1}
    assert list(analysis.profiles(sweep, "best", calls=[5, 10]).query("method == 'm'")["solved"]) == [0.25, 0.75]


def test_generalisation(cell, results):
    trained = {"weight_change": [{"name": "layer", "change": 1}]}
    sweep = results(
        cell("net", [0], unseen_loss=1, unseen_error=0.1, seen_loss=0, **trained),
        cell("net", [0], unseen_loss=3, unseen_error=0.3, seen_loss=1, seed=1, **trained),
        cell("net", [0], seed=2, **trained),
        cell("bfgs", [0]),
    )
    (row,) = analysis.generalisation(sweep).to_dict("records")
    assert [row[name] for name in ("loss", "error", "seen_loss", "seeds", "lacking")] == [2, 0.2, 0.5, 2, 1]
    assert analysis.generalisation(replace(sweep, cells=sweep.cells.query("method == 'bfgs'"))).empty


def test_a_good_first_estimate_does_not_narrow_a_methods_own_tolerance(cell, results):
    sweep = results(cell("bfgs", [0], start=[5], reference=[0]), cell("direct", [1e-30], start=[1e-30], reference=[0]))
    assert list(analysis.share_solved(sweep)["solved"]) == [1] * 4
