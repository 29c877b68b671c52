"""The verdicts on the paper's claims, on results whose answers were worked out on paper or by SciPy."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from analysis.published.claims import judge_claims, verdict
from analysis.tables.paper import claims_table

TREND = "JPO's lead over BFGS grows with N"


@pytest.fixture
def cell(cell):
    """The networks are refined, as the paper's were."""

    def made(method, *losses, **columns):
        return cell(method, *losses, **{"refined": method.startswith(("jpo", "supervised"))} | columns)

    return made


def contest(cell, wins, n, seed, problem="ks", method="jpo", **columns):
    """The method wins so many of n examples and loses the others."""
    own = [0.5] * wins + [2.0] * (n - wins)
    return cell("bfgs", [1.0] * n, problem=problem, seed=seed, **columns), cell(
        method, own, problem=problem, seed=seed, **columns
    )


def found(results, claim, problem=None):
    rows = judge_claims(results)
    (row,) = rows[(rows["claim"] == claim) & ((rows["problem"] == problem) | (problem is None))].itertuples()
    return row


def test_the_trend_is_the_mean_of_the_seeds_slopes_with_students_interval(cell, results):
    wins = {0: {8: 2, 32: 16, 256: 200}, 1: {8: 3, 32: 14, 256: 210}, 2: {8: 2, 32: 18, 256: 190}}
    cells = [c for seed in wins for n, count in wins[seed].items() for c in contest(cell, count, n, seed)]
    slopes = [scipy.stats.linregress([3, 5, 8], [100 * w / n for n, w in own.items()]).slope for own in wins.values()]
    low, high = scipy.stats.ttest_1samp(slopes, 0).confidence_interval()
    row = found(results(*cells), TREND)
    assert (row.ours, row.low, row.high) == pytest.approx((np.mean(slopes), low, high))
    assert row.verdict == "holds"


@pytest.mark.parametrize(
    ("wins", "expected"),
    [((165, 166, 167), "holds"), ((100, 101, 102), "does not hold"), ((140, 141, 142), "cannot tell")],
)
def test_a_percentage_is_judged_by_its_interval_within_ten_points(wins, expected, cell, results):
    cells = [c for seed, count in enumerate(wins) for c in contest(cell, count, 256, seed)]
    row = found(results(*cells), "Refined JPO beats BFGS at N=256")
    assert (row.ours, row.verdict) == (pytest.approx(100 * wins[1] / 256), expected)


def test_one_seed_tells_nothing(cell, results):
    claims = judge_claims(results(*contest(cell, 166, 256, 0)))
    assert set(claims["verdict"]) == {"cannot tell"}
    assert ["64.8", "\N{EN DASH}"] in [row[4:6] for section in claims_table(claims).sections for row in section.rows]


def test_the_average_weighs_the_four_problems_alike_and_swaps_in_the_readings(cell, results):
    wins = {"wave-packet": 8, "billiards": 6, "ks": 4, "fluid": 2, "ks-wide": 8, "fluid-strong": 6}
    names = {"ks-wide": "ks", "fluid-strong": "fluid"}
    cells = [
        c
        for problem, count in wins.items()
        for seed in range(5 if problem == "fluid" else 2)
        for c in contest(cell, count, 8, seed, problem, problem_name=names.get(problem, problem))
    ]
    claim = "Refined JPO beats BFGS on average"
    assert found(results(*cells), claim, "all four").ours == pytest.approx(62.5)
    assert found(results(*cells), claim, "all four, second readings").ours == pytest.approx(87.5)
    assert claim not in set(judge_claims(results(*cells[4:]))["claim"])


def test_times_and_calls(cell, results):
    cells = []
    for seed, speed in enumerate([1.0, 1.1, 0.9]):
        shared = {"problem": "ks", "seed": seed}
        for n, seconds in {4: 100, 32: 2, 256: 8}.items():
            timed = {"fit_seconds": seconds * speed, "refine_seconds": 2 * speed, "refine_calls": 4 * n}
            cells += [cell("bfgs", [1.0] * n, **shared), cell("jpo", [1.0] * n, fit=[2.0] * n, **shared, **timed)]
        cells.append(cell("bfgs-sequential", [1.0] * 256, fit_seconds=5 * speed, **shared))
    expected = {
        "JPO's training time grows less than linearly with N": (2 / 3, "holds"),
        "Refining JPO's answers is less work than BFGS from the start": (0.4, "holds"),
        "JPO is faster than BFGS on one example at a time, at N=256": (0.5, "does not hold"),
    }
    for claim, (ours, word) in expected.items():
        row = found(results(*cells), claim)
        assert (row.ours, row.verdict) == (pytest.approx(ours), word)


def test_the_fluids_mean_losses_and_billiards_shares(cell, results):
    cells = []
    for seed in (0, 1):
        fluid = {"problem": "fluid", "seed": seed}
        cells += [cell("bfgs", [1, 3] * 64, **fluid), cell("jpo", [1, 1] * 64, fit=[1, 11] * 64, **fluid)]
        for n, solved in {16: 12, 32: 32, 64: 48}.items():
            shared = {"problem": "billiards", "seed": seed, "reference": [0] * n}
            cells += [
                cell("bfgs", [0, 1] * (n // 2), **shared),
                cell("jpo", [0] * solved + [1] * (n - solved), **shared),
            ]
    expected = {
        "Unrefined JPO has a higher mean loss than BFGS": (3, "holds"),
        "Refined JPO has a higher mean loss than BFGS": (0.5, "does not hold"),
        "JPO gains little over BFGS up to N=32": (37.5, "does not hold"),
        "JPO solves nearly all examples from N=64": (75, "does not hold"),
    }
    for claim, (ours, word) in expected.items():
        row = found(results(*cells), claim)
        assert (row.ours, row.verdict) == (pytest.approx(ours), word)


def test_rounding_does_not_decide_between_gradient_descent_and_bfgs(cell, results):
    losses = {"bfgs": [1, 1], "gd": [1 + 1e-12, 0.5], "bfgs-tanh": [0.1, 0.1]}
    made = results(*(cell(method, own, problem="wave-packet") for method, own in losses.items()))
    assert found(made, "Gradient descent beats BFGS").ours == 75
    assert found(made, "Gradient descent beats BFGS through the tanh").ours == 0


def test_cells_under_a_budget_and_the_settings_of_a_grid_are_not_judged(cell, results):
    assert judge_claims(results(*contest(cell, 9, 256, 0, budget=500))).empty
    settings = [cell(f"jpo(rate={rate})", [rate] * 256, problem="ks", method_name="jpo") for rate in (0.1, 2)]
    assert judge_claims(results(cell("bfgs", [1] * 256, problem="ks"), *settings)).empty
    relabelled = results(cell("bfgs", [1] * 256, problem="ks"), settings[0])
    assert found(relabelled, "Refined JPO beats BFGS at N=256").ours == 100


def test_wins_by_rounding_and_ties_count_for_the_score_but_not_as_better(cell, results):
    cells = [
        cell(method, own, problem=problem)
        for method, own in {"bfgs": [1, 1, 1, 1], "jpo": [0.5, 1 - 1e-12, 1, 2]}.items()
        for problem in ("wave-packet", "billiards", "ks", "fluid")
    ]
    assert found(results(*cells), "Refined JPO beats BFGS on average").ours == 62.5
    assert found(results(*cells), "Refined JPO beats BFGS by more than rounding").ours == 25


@pytest.mark.parametrize("status", ["timeout", "missing"])
def test_a_cell_without_a_result_withholds_the_verdict(status, cell, results):
    cells = [cell("jpo", [0] * 64, problem="billiards", seed=seed) for seed in (0, 1)]
    claim = "JPO solves nearly all examples from N=64"
    assert found(results(*cells, cell("gd", n=128, problem="billiards", status=status)), claim).verdict == "holds"
    claims = judge_claims(results(*cells, cell("jpo", n=128, problem="billiards", status=status)))
    assert claims[["claim", "verdict", "gaps"]].to_numpy().tolist() == [[claim, "cannot tell", 1]]
    assert claims_table(claims).sections[0].rows[0][0] == "billiards †"


def test_unrefined_jpo_is_not_judged_as_refined(cell, results):
    unrefined = cell("jpo", [2] * 256, problem="ks", refined=False)
    assert judge_claims(results(cell("bfgs", [1] * 256, problem="ks"), unrefined)).empty


@pytest.mark.parametrize(
    ("sizes", "device", "judged"),
    [((32, 64), "cpu", 1), ((32, 64), "cuda", 0), ((2, 32), "cpu", 0), ((64, 128), "cpu", 0)],
)
def test_the_growth_of_time_needs_one_machine_and_sizes_around_32(sizes, device, judged, cell, results):
    small, large = sizes
    made = results(cell("jpo", [1] * small, problem="ks"), cell("jpo", [1] * large, problem="ks", device=device))
    assert len(judge_claims(made)) == judged


def test_a_diverged_example_leaves_a_mean_loss_open(cell, results):
    cells = [
        cell(method, [1, loss], problem="fluid", seed=seed)
        for method, loss in (("bfgs", 1), ("jpo", np.inf))
        for seed in (0, 1)
    ]
    assert found(results(*cells), "Refined JPO has a higher mean loss than BFGS").verdict == "cannot tell"


@given(*[st.lists(st.integers(-9, 9), min_size=2, max_size=2, unique=True).map(sorted)] * 2)
def test_a_verdict_needs_every_point_of_the_interval(interval, region):
    low, high = interval[0] + 0.5, interval[1] + 0.5
    inside = [region[0] < point < region[1] for point in np.arange(low, high + 0.1, 0.5)]
    assert verdict(low, high, region) == ("holds" if all(inside) else "cannot tell" if any(inside) else "does not hold")
