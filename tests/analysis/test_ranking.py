import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

from analysis import leaderboard
from analysis.statistics.intervals import bootstrap, difference_margins, margins
from analysis.text import number_ranges


def board(results, problem="overall"):
    table = leaderboard(results)
    return table[table["problem"] == problem].set_index("method")


def solving(count, n=100):
    return [0.0] * count + [1.0] * (n - count)


def test_ranks_scores_and_costs(cell, results):
    sweep = results(
        cell("bfgs", [0, 1, 1, 1], forward_calls=40),
        cell("a", [0, 0, 0, 2], forward_calls=400),
        cell("b", [0, 0, 0, 1], forward_calls=80),
        cell("bfgs", [0, 0], problem="q", forward_calls=60),
        cell("a", [0, 0], problem="q", fit=[1, 1]),
        cell("b", [1, 1], problem="q"),
    )
    p = board(sweep, "p")
    assert p["rank"].to_dict() == {"b": 1, "a": 2, "bfgs": 3}
    assert p["score"].to_dict() == {"b": 0.75, "a": 0.625, "bfgs": 0.5}
    overall = board(sweep)
    assert overall["solved"].to_dict() == {"a": 0.875, "bfgs": 0.75, "b": 0.5}
    assert overall["calls"].to_dict() == {"a": 55, "bfgs": 20, "b": 15}
    assert overall.loc["a", "seconds"] == 1.25
    assert overall[["score_low", "score_high", "solved_low"]].isna().all(axis=None)


def test_equal_shares_share_a_rank_with_the_cheaper_first(cell, results):
    table = board(results(cell("a", [0], forward_calls=9), cell("bfgs", [1]), cell("z", [0], forward_calls=1)))
    assert list(table["rank"].items()) == [("z", 1), ("a", 1), ("bfgs", 3)]


def test_skipping_the_hard_problem_or_seed_gains_nothing(cell, results):
    def honest(method):
        return [cell(method, [0, 0]), cell(method, [0, 1], seed=1), cell(method, [0, 1], problem="hard")]

    sweep = results(*honest("bfgs"), cell("shy", [0, 0]), cell("shy", n=2, seed=1))
    shy = board(sweep).loc["shy"]
    assert list(shy[["rank", "solved", "score", "failed", "missing"]]) == [2, 0.25, 0.125, 1, 1]


def test_a_failed_baseline_gives_nobody_a_win(cell, results):
    sweep = results(cell("bfgs", [0.0]), cell("bfgs", n=1, seed=1), cell("m", [1.0]), cell("m", [1.0], seed=1))
    table = board(sweep)
    assert table["score"].to_dict() == {"m": 0, "bfgs": 0.5}
    assert table.loc["bfgs", "solved"] == 0.5


@settings(derandomize=True, deadline=None, max_examples=6, database=None)
@given(st.integers(0, 2**32), st.sampled_from(["bfgs", "a"]), st.sampled_from(["failed", "missing"]))
def test_losing_cells_never_improves_a_rank(cell, results, seed, victim, status):
    rng = np.random.default_rng(seed)
    keys = [(m, p, n, s) for m in ("bfgs", "a", "b") for p in "pq" for n in (1, 3) for s in (0, 1)]
    whole = [cell(m, rng.integers(0, 3, n), problem=p, seed=s, reference=[0] * n) for m, p, n, s in keys]
    broken = [
        cell(m, problem=p, n=n, seed=s, status=status) if m == victim and rng.random() < 0.4 else kept
        for (m, p, n, s), kept in zip(keys, whole, strict=True)
    ]
    before, after = (
        leaderboard(results(*cells)).query("method == @victim", local_dict={"victim": victim})
        for cells in (whole, broken)
    )
    assert (after["rank"].to_numpy() >= before["rank"].to_numpy()).all()
    assert (after["solved"].to_numpy() <= before["solved"].to_numpy()).all()


def test_only_methods_that_the_data_cannot_tell_apart_are_marked(cell, results):
    counts = {"a": [90, 80, 85, 95], "b": [80, 92, 90, 84], "bfgs": [10, 12, 9, 11]}
    cells = [cell(m, solving(count), seed=seed) for m in counts for seed, count in enumerate(counts[m])]
    assert board(results(*cells))["indistinguishable_from"].to_dict() == {"a": "2", "b": "1", "bfgs": ""}


def test_machines_and_budgets_are_all_named(cell, results):
    table = board(results(cell("bfgs", [0], budget=5), cell("bfgs", [0], seed=1, threads=2)))
    assert table.loc["bfgs", "budget"] == "5 + none"
    assert table.loc["bfgs", "machine"] == "Chip (cpu, 1 thread) + Chip (cpu, 2 threads)"


def test_intervals_agree_with_students_and_are_paired():
    shares = np.array([0.2, 0.5, 0.4, 0.7, 0.3])
    one = bootstrap(np.c_[shares, shares + 0.1], np.full(5, 1000), np.arange(5))
    assert margins([one]) == approx(stats.t.ppf(0.975, 4) * stats.sem(shares), rel=0.05)
    assert difference_margins([one])[0, 1] == approx(3 / 5000)


def test_more_sizes_of_the_same_seeds_do_not_narrow_an_interval():
    shares, seeds = np.array([[0.2], [0.5], [0.4]]), np.arange(3)
    once = bootstrap(shares, np.full(3, 64), seeds)
    twice = bootstrap(np.r_[shares, shares], np.repeat([32, 64], 3), np.r_[seeds, seeds])
    assert margins([twice]) == approx(margins([once]))


def test_intervals_cover_the_truth_with_three_seeds():
    rng = np.random.default_rng(0)
    many = bootstrap(rng.normal(0.5, 0.1, (3, 1500)), np.full(3, 1000), np.arange(3))
    assert np.mean(np.abs(many.mean - 0.5) <= margins([many])) == approx(0.95, abs=0.02)


def test_number_ranges():
    assert number_ranges([7, 1, 2, 5, 6, 6, 9]) == "1, 2, 5 to 7, 9"
    assert number_ranges([]) == ""
