"""Each statistic against a small table worked out on paper."""

import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from analysis import ResultsError, better_equal, leaderboard, refinement, share_solved, wall_clock
from analysis.statistics.caveats import diagnostics
from analysis.statistics.comparison import tied

INF, NAN = math.inf, math.nan


def row(frame, **wanted):
    (found,) = [r for r in frame.to_dict("records") if all(r[key] == wanted[key] for key in wanted)]
    return found


def test_better_equal_by_stage_and_tie_rule(cell, results):
    both = results(
        cell("bfgs", [1.0, 1e-20, 2.0, 3.0]),
        cell("m", [0.5, 1e-25, 2.0, 4.0], fit=[0.9, 0.1, 2.5, 4.0]),
    )

    def shares(ties, stage):
        found = row(better_equal(both, ties=ties), n=4, stage=stage)
        return [found[name] for name in ("better", "equal", "worse", "score")]

    assert shares("tolerance", "final") == [0.25, 0.5, 0.25, 0.5]
    assert shares("exact", "final") == [0.5, 0.25, 0.25, 0.625]
    assert shares("tolerance", "fit") == [0.25, 0, 0.75, 0.25]
    assert better_equal(both)["score_error"].isna().all()


def test_non_finite_losses_are_worst_and_equal_to_each_other(cell, results):
    both = results(cell("bfgs", [1e300, 1.0, INF, INF, NAN]), cell("m", [NAN, -INF, 1e300, INF, INF]))
    found = row(better_equal(both), n=5, stage="final")
    assert (found["better"], found["equal"], found["worse"]) == approx((0.2, 0.4, 0.4))
    assert row(share_solved(both), method="m", n=5)["solved"] == approx(0.2)


def test_each_problem_has_its_own_tolerance(cell, results):
    cells = [
        cell(method, [loss], problem=problem, tie_rtol=rtol)
        for problem, rtol in (("fine", 1e-6), ("coarse", 1e-3))
        for method, loss in (("bfgs", 1.0), ("m", 0.9995))
    ]
    table = better_equal(results(*cells))
    assert row(table, problem="fine", n=1, stage="final")["better"] == 1
    assert row(table, problem="coarse", n=1, stage="final")["equal"] == 1


def test_sizes_weigh_alike_and_errors_come_from_seeds(cell, results):
    ours = {(0, 1): [0], (1, 1): [2], (0, 4): [0, 0, 0, 2], (1, 4): [0, 2, 2, 2]}
    cells = [cell("m", losses, seed=seed) for (seed, _), losses in ours.items()]
    table = better_equal(results(*cells, *(cell("bfgs", [1] * n, seed=seed) for seed, n in ours)))
    assert row(table, n=4, stage="final")["score_error"] == approx(math.sqrt(2 * 0.25**2) / 2)
    # The seeds' means over sizes are 0.875 and 0.125.
    overall = row(table, n="all", stage="final")
    assert (overall["score"], overall["score_error"]) == approx((0.5, math.sqrt(2 * 0.375**2) / 2))


def test_a_size_with_fewer_seeds_keeps_its_weight(cell, results):
    ours = {(0, 1): [2], (1, 1): [2], (0, 2): [0, 0]}
    cells = [cell("m", losses, seed=seed) for (seed, _), losses in ours.items()]
    table = better_equal(results(*cells, *(cell("bfgs", [1] * n, seed=seed) for seed, n in ours)))
    assert row(table, n="all", stage="final")["score"] == 0.5


def test_cells_without_a_pair_are_counted(cell, results):
    partial = results(
        *(cell("bfgs", [1.0], seed=seed) for seed in range(4)),
        cell("bfgs", n=1, seed=4),
        cell("m", [0.0], seed=0),
        cell("m", n=1, seed=1),
        cell("m", n=1, seed=2, status="timeout"),
        cell("m", n=1, seed=3, status="missing"),
        cell("m", [9.0], seed=4),
        cell("dead", n=1),
    )
    found = row(better_equal(partial), method="m", n="all", stage="final")
    assert [found[name] for name in ("score", "seeds", "failed", "missing", "unpaired")] == [1, 1, 2, 1, 1]
    assert math.isnan(row(better_equal(partial), method="dead", n=1, stage="fit")["score"])
    assert "of 11 cells, 3 failed, 1 timed out, 1 missing" in diagnostics(partial, "bfgs")[0]
    assert "no result on 1 of 5 sets" in diagnostics(partial, "bfgs")[1]


def test_best_known_draws_on_all_methods_sizes_and_the_reference(cell, results):
    table = share_solved(
        results(
            cell("a", [1.0, 5.0]),  # example 0 is beaten at another size
            cell("a", [0.5, 5.0, 3.0, 7.0], reference=[9.0, None, 2.0, 9.0]),
            cell("b", [0.5 + 1e-8, 6.0, 3.0, 6.0]),
            cell("b", [0.0, 0.0], seed=1),  # other examples altogether
        ),
        solved="best",
    )
    assert row(table, method="a", n=2)["solved"] == 0.5
    assert row(table, method="a", n=4)["solved"] == 0.5
    assert row(table, method="b", n=4)["solved"] == 0.5


def test_refinement_contribution(cell, results):
    table = refinement(
        results(
            cell("bfgs", [1.0] * 4),
            # 0.75, no decrease, clipped to 0, and an infinite start that the fit left behind
            cell("m", [2, 10, 5, 1], fit=[4, 10, 12, 3], start=[10, 10, 10, INF]),
            # 0.25, then three with no decrease
            cell("m", [0, 1, 2, INF], fit=[3, 1, 2, INF], start=[4, 1, 1, INF], seed=1),
        )
    )
    assert set(table["method"]) == {"m"}
    found = row(table, n=4)
    assert (found["contribution"], found["examples"], found["no_decrease"]) == (0.5, 4, 4)


def test_wall_clock_has_a_column_per_phase_and_a_row_per_machine_and_budget(cell, results):
    def timed(seed, seconds, phases=(), **columns):
        named = [{"name": name, "seconds": value} for name, value in phases]
        return cell("m", [1, 1], fit=[1, 1], seed=seed, fit_seconds=seconds, phases=named, **columns)

    mixed = results(
        timed(0, 2.0, [("solve", 1.0), ("fit", 0.5)]),
        timed(1, 4.0, [("solve", 1.0), ("solve", 1.0)]),
        timed(2, 10.0, threads=2),
        timed(3, 20.0, device="cuda"),
        timed(4, 30.0, hardware="Other"),
        timed(5, 40.0, budget=100),
    )
    table = wall_clock(mixed)
    assert sorted(table["fit_seconds"]) == [3, 10, 20, 30, 40]
    found = row(table, seeds=2)
    names = ("phase_solve_seconds", "phase_fit_seconds", "refine_seconds", "seconds", "calls")
    assert [found[name] for name in names] == [1.5, 0.25, 0.5, 3.5, 10]
    assert "Budgets differ" in diagnostics(mixed, "m")[0]
    assert "4 kinds of machine" in diagnostics(mixed, "m")[1]


def test_bad_input_is_refused_with_its_cause(cell, results):
    with pytest.raises(ResultsError, match="--methods bfgs"):
        better_equal(results(cell("m", [1.0])))
    with pytest.raises(ResultsError, match="tie rule"):
        better_equal(results(cell("bfgs", [1.0])), ties="loose")
    with pytest.raises(ResultsError, match="different options or code"):
        share_solved(results(cell("bfgs", [1.0]), cell("m", [1.0], problem_fingerprint="other")))


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(st.floats(0, 1e300), st.floats(0, 1e300))
def test_ties_follow_their_definition(a, b):
    assert tied(a, b, 1e-9, 1e-6) == (abs(a - b) <= 1e-9 + 1e-6 * max(a, b)) == tied(b, a, 1e-9, 1e-6)
    assert tied(a, b, 0, 0) == (a == b)


LOSS = st.sampled_from([0.0, 1e-12, 1.0, 1.0 + 1e-9, 2.0, INF, NAN])


@settings(derandomize=True, deadline=None, max_examples=5, database=None)
@given(st.lists(st.tuples(LOSS, LOSS), min_size=1, max_size=9), st.sampled_from(["exact", "tolerance"]))
def test_swapping_method_and_baseline_swaps_better_and_worse(cell, results, pairs, ties):
    a, b = np.array(pairs).T
    both = results(cell("a", a), cell("b", b))
    one, other = (row(better_equal(both, baseline, ties), n="all", stage="final") for baseline in "ab")
    assert (one["better"], one["equal"]) == (other["worse"], other["equal"])
    assert one["better"] + one["equal"] + one["worse"] == approx(1)


def test_statistics_and_terminal_import_nothing_heavy():
    code = (
        "import sys, analysis, analysis.terminal\n"
        "[getattr(analysis, name) for name in analysis.__all__]\n"
        "print(*{'matplotlib', 'scipy', 'torch', 'ray'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


@pytest.mark.parametrize("statistic", [share_solved, refinement, wall_clock, leaderboard])
def test_results_with_no_finished_cell_give_no_numbers(cell, results, statistic):
    assert statistic(results()).empty
    table = statistic(results(cell("m", n=2), cell("m", n=2, seed=1, status="missing")))
    assert table.filter(["score", "contribution", "seconds", "solved_error"]).isna().all(axis=None)


def test_results_of_old_and_new_code_under_one_label_are_flagged(cell, results):
    def notes(second):
        both = cell("m", [1.0], fingerprint="a"), cell("m", [1.0], seed=1, fingerprint=second)
        return " ".join(diagnostics(results(*both), "m"))

    assert "different options or code" in notes("b") and "different options or code" not in notes("a")
