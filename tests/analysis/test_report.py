import re
import shutil
import subprocess

import matplotlib
import numpy as np
import pandas as pd
import pytest

import methods
from analysis import ResultsError, leaderboard, share_solved
from analysis.figures.leaderboard import solved_figure
from analysis.figures.losses import size_figure, truth_figure
from analysis.figures.palette import BUILT_IN_STYLES, styles_for
from analysis.report import write_report
from analysis.report.contents import assemble
from analysis.report.folder import write_files
from analysis.results import Run
from analysis.statistics.comparison import example_losses
from analysis.statistics.coverage import at_largest_size, finished
from analysis.statistics.narrowing import at_largest_sizes
from analysis.tables.comparison import solved_table
from analysis.tables.headline import headline_table

AWKWARD = "_<b>_50%&$\\x$"
FORMULA = "=[1]*é中"
FIGURES = {
    *("leaderboard", "solved_vs_calls", "score_vs_n", "learning_curves", "loss_distributions"),
    *("estimates", "weight_change", "problems", "loss_vs_n", "solved_vs_n"),
}


@pytest.fixture(scope="module")
def sweep(cell, results):
    rng = np.random.default_rng(0)
    cells, curves = [cell("gd", problem="ks", n=3, error="ValueError: <script>x</script>")], []
    for method in ("bfgs", "jpo", AWKWARD, FORMULA):
        for n in (3, 4):
            for seed in range(3):
                loss = rng.choice([0, 0.1, 0.3, np.inf], n)
                columns = {
                    "fit": None if method == "bfgs" else loss + rng.random(n),
                    "fit_seconds": rng.random(),
                    "phases": [{"name": method, "seconds": 0.1}],
                    "weight_change": [{"name": "first", "change": 0.1}, {"name": "last", "change": 0.2}],
                }
                cells.append(cell(method, loss, problem="ks", seed=seed, **columns))
                key = {"problem": "ks", "method": method, "n": n, "seed": seed}
                curves += [
                    {**key, "stage": stage, "step": step, "loss_median": value, "estimates": [[value]]}
                    for stage, step, value in (("fit", 1, np.inf), ("fit", 2, 1.0), ("refine", 3, 0.0))
                ]
    line = {"problem": "ks", "panel": "landscape", "kind": "line"}
    portraits = [{**line, "x": x, "value": x * x} for x in range(5)]
    run = Run("jpobench run <mine>.yaml", "sizes: [3, 4]", "2026-01-01T00:00:00Z", None)
    return results(*cells, curves=curves, portraits=portraits, runs=(run,))


@pytest.fixture(scope="module")
def folder(sweep, tmp_path_factory):
    before = dict(matplotlib.rcParams)
    index = write_report(sweep, tmp_path_factory.mktemp("report") / "new" / "report")
    assert dict(matplotlib.rcParams) == before
    return index.parent


def test_every_table_and_figure_is_written_and_linked(folder):
    tables = ["headline", "leaderboard", "better_equal", "refinement", "wall_clock", "claims", "missing"]
    tables += ["paper_better_equal"]
    names = {path.name for path in folder.iterdir()}
    assert {f"{table}.{suffix}" for table in tables for suffix in ("csv", "md", "tex")} <= names
    assert {path.stem for path in folder.glob("*.png")} == {path.stem for path in folder.glob("*.pdf")}
    assert {path.stem for path in folder.glob("*.png")} == FIGURES
    links = re.findall(r'(?:href|src)="(?!#|data:)([^"]*)"', (folder / "index.html").read_text("utf-8"))
    assert set(links) == names - {"index.html", ".jpobench-report"}


def test_the_page_keeps_labels_as_text_and_says_what_is_missing(folder):
    page = (folder / "index.html").read_text("utf-8")
    assert "&lt;b&gt;_50%&amp;" in page
    assert not re.search("<b>|<script|<mine>", page)
    assert "of 25 cells, 1 failed" in page
    assert re.findall("<h2>(.*?)</h2>", page)[0] == "Leaderboard"


def test_better_equal_csv_has_its_documented_rows(folder):
    table = pd.read_csv(folder / "better_equal.csv")
    assert list(table)[:8] == ["problem", "method", "n", "stage", "better", "equal", "worse", "score"]
    rows = table.loc[table["method"] == f"'{FORMULA}", ["n", "stage"]].to_numpy().tolist()
    assert rows == [[n, stage] for n in ("3", "4", "all") for stage in ("fit", "final")]


def test_the_headline_has_each_problem_at_its_largest_size(cell, results):
    cells = [
        cell("bfgs", [0, 0], problem="a"),
        cell("bfgs", [0, 1, 1, 1], problem="a"),
        cell("bfgs", n=8, problem="a"),
        cell("bfgs", [0, 1], problem="b"),
        cell("m", [1, 0], problem="a"),
        cell("m", [1, 1, 0, 0], problem="a"),
        cell("m", n=2, problem="b"),
    ]
    largest = at_largest_sizes(results(*cells))
    (section,) = headline_table(leaderboard(largest), {"a": 4, "b": 2}, "reference", []).sections
    assert section.title == "N=2 (b), N=4 (a)"
    # Example 1 of "a" counts as unsolved at N=4, because both methods did better on it at N=2.
    assert [[*row[:3], *row[5:7]] for row in section.rows] == [
        ["1", "bfgs", "62.5", "25.0", "100.0"],
        ["2", "m", "25.0", "50.0", "0.0 †"],
    ]


def test_a_method_that_fails_at_the_largest_size_stays_in_the_figures_but_gains_no_rank(cell, results):
    sweep = results(cell("bfgs", [0] * 2), cell("bfgs", [0] * 4), cell("m", [0] * 2), cell("m", n=4))
    assert set(at_largest_size(finished(sweep))["n"]) == {2}
    assert set(at_largest_sizes(sweep).cells["n"]) == {4}


def test_the_figures_of_losses_draw_the_means(cell, results):
    truths = np.arange(16.0)
    made = results(cell("bfgs", [1, 19], fit=[100, 100]), cell("bfgs", 10 ** (truths // 2 / 7)), cell("m", [0] * 16))
    made.examples["truth"] = [[truth] for truth in [0, 1, *truths, *truths]]
    styles = styles_for(["bfgs", "m"])
    after = size_figure(example_losses(made), styles).axes[1]
    top = np.log10([10, np.mean(10 ** (truths // 2 / 7))])
    np.testing.assert_allclose(after.lines[0].get_xydata(), [[1, top[0]], [4, top[1]]])
    np.testing.assert_allclose(after.lines[3].get_xydata(), [[4, -2]])  # hollow, a thousandth of the highest mean
    (panel,) = truth_figure(finished(made).query("n == 16"), styles, made.examples).axes
    np.testing.assert_allclose(panel.lines[2].get_xydata(), np.c_[np.arange(8) * 2 + 0.5, np.arange(8) / 7], atol=1e-12)


def test_the_share_solved_is_drawn_against_n_where_there_are_several_sizes(cell, results):
    small, large = cell("bfgs", [0, 1], reference=[0] * 2), cell("bfgs", [0, 0, 0, 1], reference=[0] * 4)
    shares = share_solved(results(small, large, cell("bfgs", [0], reference=[0], problem="other"))).query("n != 'all'")
    (panel,) = solved_figure(shares, styles_for(["bfgs"])).axes
    np.testing.assert_allclose(panel.lines[0].get_xydata(), [[1, 0.5], [2, 0.75]])
    assert solved_figure(shares.query("n == 4"), styles_for(["bfgs"])) is None


def test_the_bars_show_the_sizes_of_the_headline(cell, results, monkeypatch):
    drawn = {}
    monkeypatch.setattr("analysis.report.drawing._picture", lambda name, _, __, rows, *___: drawn.update({name: rows}))
    sweep = results(cell("bfgs", [0, 0], reference=[0] * 2), cell("bfgs", [0, 1, 1, 1], reference=[0] * 4))
    first, second, *_ = assemble(sweep, "bfgs", "tolerance", "reference").chapters
    assert [part.name for part in first.parts] == ["headline"] and second.parts[0].name == "leaderboard"
    assert set(drawn["leaderboard"]["solved"]) == set(first.parts[0].data["solved"]) == {0.25}
    assert set(second.parts[0].data["solved"]) == {0.625}


def test_the_settings_of_a_grid_are_listed_by_value(cell, results):
    grid = [f"m(size={value})" for value in ("-2", "1e-05", "0.001", "1", "4", "16")]
    sweep = results(*(cell(label, [1.0]) for label in ["bfgs", *grid, "z"]))
    assert [row[0] for row in solved_table(share_solved(sweep), 4, "reference").rows] == ["bfgs", *grid, "z"]
    assert list(styles_for(grid)) == grid


def test_neither_row_order_nor_drawing_in_other_processes_changes_a_byte(
    sweep, shuffled, folder, tmp_path, monkeypatch
):
    monkeypatch.setattr("analysis.report.drawing.MIN_CELLS_FOR_PROCESSES", 0)
    write_report(shuffled(sweep), tmp_path)
    assert [p.name for p in folder.iterdir() if p.read_bytes() != (tmp_path / p.name).read_bytes()] == []


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(folder, tmp_path):
    tables = "\n\n".join(path.read_text() for path in folder.glob("*.tex"))
    source = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{tables}\end{{document}}"
    (tmp_path / "all.tex").write_text(source)
    run = subprocess.run(["pdflatex", "-interaction=nonstopmode", "all"], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout.decode(errors="replace")


def test_a_sweep_whose_baseline_failed_still_gets_a_report(cell, results, tmp_path):
    page = write_report(results(cell("bfgs", n=1), cell("m", [np.inf])), tmp_path).read_text("utf-8")
    assert "Its cells failed or have not run yet" in page
    assert pd.read_csv(tmp_path / "leaderboard.csv")["solved"].tolist() == [0] * 4
    write_report(results(cell("bfgs", n=1)), tmp_path)
    assert {path.stem for path in tmp_path.iterdir()} == {"index", "missing", ".jpobench-report"}


def test_bad_input_writes_nothing(cell, results, tmp_path):
    with pytest.raises(ResultsError, match="--methods bfgs"):
        write_report(results(cell("m", [1.0])), tmp_path / "out")
    with pytest.raises(ResultsError, match="no results to report"):
        write_report(results(), tmp_path / "out")
    assert not any(tmp_path.iterdir())


def test_only_a_reports_own_files_are_removed_or_replaced(tmp_path):
    (tmp_path / "mine.png").write_text("mine")
    write_files({"old.png": b"1", "index.html": b"1"}, tmp_path)
    write_files({"index.html": b"2"}, tmp_path)
    with pytest.raises(ResultsError, match=r"mine\.png was not made by a report"):
        write_files({"index.html": b"3", "mine.png": b"3"}, tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.glob("[!.]*")} == {
        "mine.png": "mine",
        "index.html": "2",
    }
    with pytest.raises(ResultsError, match="cannot write the report"):
        write_files({"index.html": b""}, tmp_path / "mine.png" / "report")


def test_methods_keep_their_colours_and_share_none():
    many = styles_for(["jpo", "bfgs", *(f"new {i}" for i in range(12))])
    assert len({style.colour for style in many.values()}) == 14
    assert many["jpo"] == styles_for(["jpo"])["jpo"]


def test_a_report_of_all_built_in_methods(cell, results, tmp_path):
    names = list(methods.names())
    assert set(names) <= set(BUILT_IN_STYLES) and len(set(styles_for(names).values())) == len(names)
    page = write_report(results(*(cell(name, [0, place]) for place, name in enumerate(names))), tmp_path)
    assert f"{len(names)} methods" in page.read_text()


def test_theory_alone_makes_a_report(results, tmp_path):
    curves = [(name, "sum", np.inf) for name in ("linear", "sine")]
    curves += [(name, reduction, 0.2) for name in ("shared", "noisy-sine") for reduction in ("sum", "vote")]
    rows = [(*curve, n, seed, 0.5 + seed / n / 2) for curve in curves for n in (1, 4, 16) for seed in (0, 1)]
    theory = pd.DataFrame(rows, columns=["experiment", "reduction", "snr", "n", "seed", "aligned"])
    page = write_report(results(theory=theory), tmp_path).read_text("utf-8")
    assert re.findall("<h2>(.*?)</h2>", page) == ["Theory"]
    assert "12.9" in (tmp_path / "theory_fit.md").read_text("utf-8")
    assert set(pd.read_csv(tmp_path / "theory.csv").query("n == 4")["measured"]) == {0.5625}
