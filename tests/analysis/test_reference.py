import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from analysis import ResultsError, leaderboard, reference
from analysis.reference.joining import budget_of, join
from analysis.schema import TABLES


@pytest.fixture
def shipped(cell, results):
    options = {"problem_options": '{"dt": 0.25}'}
    return results(
        *(cell("bfgs", [1.0] * n, seed=seed, **options) for n in (2, 4) for seed in (0, 1)),
        *(cell("jpo", [1.0, 0.5], seed=seed, **options) for seed in (0, 1)),
        *(cell("jpo", [0.25, 0.5, 1, 1], seed=seed, **options) for seed in (0, 1)),
    )


def keys(frame):
    return sorted(set(zip(frame["method"], frame["n"], frame["seed"], strict=True)))


def test_only_the_newcomers_sets_are_taken_but_all_known_losses_count(cell, results, shipped):
    joined = join(results(cell("new", [1.0, 0.5])), shipped, "paper")
    assert keys(joined.cells) == keys(joined.planned) == [("bfgs", 2, 0), ("jpo", 2, 0), ("new", 2, 0)]
    table = leaderboard(joined).query("scope == 'overall'").set_index("method")
    assert table["missing"].sum() == 0
    assert table["solved"].to_dict() == {"jpo": 0.5, "new": 0.5, "bfgs": 0}


def test_cells_that_the_newcomer_planned_and_lost_still_count(cell, results, shipped):
    joined = join(results(cell("new", [0, 0]), cell("new", n=2, seed=1, status="missing")), shipped, "paper")
    assert leaderboard(joined).query("method == 'new'")["solved"].tolist() == [0.5, 0.5]


def test_cells_that_the_reference_lacks_are_left_out_and_named(cell, results, shipped):
    own = results(cell("new", [9, 9]), cell("new", [0, 0, 0]), cell("new", [0], problem="mine"))
    joined = join(own, shipped, "paper")
    assert set(joined.examples["n"]) == {2}
    assert "lacks 2 of your cells" in joined.notes[-1]
    assert "mine (N = 1; seed 0), p (N = 3; seed 0)" in joined.notes[-1]


def test_own_cells_win_for_the_same_method(cell, results, shipped):
    joined = join(results(cell("bfgs", [7, 7]), cell("new", [1, 1], seed=1)), shipped, "paper")
    assert joined.examples.query("method == 'bfgs'")["loss"].tolist() == [7, 7, 1, 1]


@pytest.mark.parametrize("change", [{"method_options": '{"a": 1}'}, {"method_name": "x"}, {"fingerprint": "x"}])
def test_another_method_under_the_same_label_is_kept_apart(cell, results, shipped, change):
    joined = join(results(cell("jpo", [7, 7], **change)), shipped, "paper")
    assert joined.examples.groupby("method")["loss"].max().to_dict() == {
        "bfgs": 1,
        "jpo": 7,
        "jpo (reference)": 1,
    }
    assert 'shown as "jpo (reference)"' in joined.notes[1]


def test_a_relabelled_problem_is_recognised(cell, results, shipped):
    joined = join(results(cell("new", [1, 1], problem="alias", problem_fingerprint="p")), shipped, "paper")
    assert joined.cells["problem"].tolist() == ["alias"] * 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problem_options": '{"dt": 0.1}'}, "dt is 0.1 in yours and 0.25 there"),
        ({"problem_options": '{"dt": 0.25}', "problem_version": 2}, "version is 2 in yours and 1 there"),
        ({"problem_options": '{"dt": 0.25}'}, "source code differs"),
    ],
)
def test_another_problem_is_refused(cell, results, shipped, change, message):
    with pytest.raises(ResultsError, match=message):
        join(results(cell("new", [1, 1], problem_fingerprint="other", **change)), shipped, "paper")


def test_no_overlap_and_mixed_budgets_are_refused(cell, results, shipped):
    with pytest.raises(ResultsError, match=r"You ran p \(N = 3; seed 0\); it has p \(N = 2, 4; seeds 0, 1\)"):
        join(results(cell("new", [1, 1, 1])), shipped, "paper")
    with pytest.raises(ResultsError, match="mix budgets"):
        budget_of(results(cell("a", [1]), cell("b", [1], budget=10)))


def store(results, folder):
    for name, schema in TABLES.items():
        (folder / name).mkdir(parents=True)
        table = pa.Table.from_pandas(getattr(results, name), schema, preserve_index=False)
        pq.write_table(table, folder / name / "part.parquet")


@pytest.fixture
def installed(cell, results, shipped, tmp_path, monkeypatch):
    monkeypatch.setattr(reference, "FOLDER", tmp_path)
    store(shipped, tmp_path / "paper")
    store(results(cell("gd", [1, 1], problem="p-wide", **WIDE)), tmp_path / "paper-readings")
    store(results(cell("auto", [1, 1], budget=300, problem_options='{"dt": 0.25}')), tmp_path / "fair")
    store(results(cell("adam", [1, 1], problem="q", budget=2000)), tmp_path / "hard")

    def joined(*cells):
        return sorted(map(" ".join, reference.with_reference(results(*cells)).cells[["problem", "method"]].to_numpy()))

    return joined


WIDE = {"problem_name": "p", "problem_options": '{"dt": 1}', "problem_fingerprint": "wide"}
USUAL = {"problem_options": '{"dt": 0.25}'}


def test_the_problem_and_the_budget_choose_the_reference(cell, installed):
    assert installed(cell("new", [1, 1], **USUAL)) == ["p bfgs", "p jpo", "p new"]
    assert installed(cell("new", [1, 1], budget=300, **USUAL)) == ["p auto", "p new"]
    assert installed(cell("new", [1, 1], problem="q", budget=2000)) == ["q adam", "q new"]
    both = cell("new", [1, 1], **USUAL), cell("new", [1, 1], problem="p-wide", **WIDE)
    assert installed(*both) == ["p bfgs", "p jpo", "p new", "p-wide gd", "p-wide new"]


def test_a_reading_is_found_by_its_options_whatever_its_label(cell, installed):
    assert installed(cell("new", [1, 1], **WIDE)) == ["p gd", "p new"]
    usual = cell("new", [1, 1], problem="old", problem_name="p", problem_fingerprint="p", **USUAL)
    assert installed(cell("new", [1, 1], **WIDE), usual) == ["old bfgs", "old jpo", "old new", "p gd", "p new"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"budget": 50, **USUAL}, "a budget of 50 calls, as yours do; run without --budget or with --budget 300$"),
        ({"problem": "q"}, "no budget, as yours do; run with --budget 2000$"),
        ({"problem": "mine"}, "no reference results have mine; they have p, p-wide"),
        ({"problem_options": '{"dt": 2}', "problem_fingerprint": "other"}, "dt is 2 in yours and 0.25 there"),
    ],
)
def test_where_no_reference_fits_the_message_says_what_would(columns, message, cell, installed):
    with pytest.raises(ResultsError, match=message):
        installed(cell("new", [1, 1], **columns))


def test_two_references_may_give_one_label_to_different_problems(cell, results, installed, tmp_path):
    noisy = {"problem": "q", "problem_options": '{"noise": 1}', "problem_fingerprint": "noisy", "budget": 2000}
    store(
        results(cell("flow", [1, 1], **noisy), cell("flow", [1, 1], problem="r", budget=2000)), tmp_path / "realistic"
    )
    other = cell("new", [1, 1], problem="r", budget=2000)
    assert installed(cell("new", [1, 1], **noisy), other) == ["q flow", "q new", "r flow", "r new"]
    assert installed(cell("new", [1, 1], problem="q", budget=2000), other) == ["q adam", "q new", "r flow", "r new"]


def test_an_installation_without_results_says_so(cell, results, tmp_path, monkeypatch):
    monkeypatch.setattr(reference, "FOLDER", tmp_path)
    with pytest.raises(ResultsError, match="holds no reference"):
        reference.with_reference(results(cell("new", [1, 1])))
