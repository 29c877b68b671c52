from pytest import approx

from analysis.published.agreement import compare_better_equal, published_table
from analysis.report.paper import paper_chapter


def test_the_published_tables_are_whole():
    fractions = published_table("better_equal").set_index(["problem_name", "method_name", "stage"])
    assert len(fractions) == 24
    assert list(fractions.loc["wave-packet", "jpo", "final"]) == [86.0, 1.8]
    assert list(fractions.loc["billiards", "neural-adjoint", "fit"]) == [1.6, 29.3]
    assert list(published_table("refinement").iloc[-1]) == ["fluid", "jpo", 128, 96.8, 2.5]
    assert list(published_table("wall_clock").iloc[25]) == ["fluid", "jpo", "fit", 128, 29510, 637]


def test_agreement_goes_by_names_and_under_both_tie_rules(cell, results):
    where = {"problem": "pool", "problem_name": "billiards", "problem_options": '{"radius": 0.3}'}
    # Better on 3, better by rounding alone on 3, the same on 1, worse on 3. The paper has 61.7% and 9.0%.
    ours = [0] * 3 + [1 - 1e-12] * 3 + [1] + [2] * 3
    sweep = results(
        cell("classic", [1] * 10, method_name="bfgs", **where),
        cell("net", ours, fit=[5] * 10, method_name="jpo", method_options='{"learning_rate": 0.1}', **where),
        cell("jpo", [0] * 10, method_name="impostor", **where),
    )
    table = compare_better_equal(sweep, "bfgs").set_index("stage")
    assert set(table["method"]) == {"net"}
    assert list(table.loc["final", ["exact_gap", "tolerance_gap"]]) == approx([0.017, 0.317])
    assert list(table.loc["final", ["exact_verdict", "tolerance_verdict"]]) == ["agrees", "differs"]
    words = " ".join(paper_chapter(sweep).paragraphs)
    assert "pool differs in 1 of 2: net before refinement is better on 0.0% (paper: 44.3%)" in words
    assert "radius = 0.3 (paper: 0.2); N = 10 (paper: 2, 4, 8," in words
    assert "1 seed (paper: 4); learning_rate = 0.1 (paper: 0.0001) for net." in words


def test_other_problems_are_not_compared(cell, results):
    chapter = paper_chapter(results(cell("bfgs", [1]), cell("jpo", [1])))
    assert not chapter.parts and not chapter.paragraphs
