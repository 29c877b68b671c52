"""Which tables and figures the report holds, in which order, and with which captions."""

import pandas as pd
from matplotlib.figure import Figure

from analysis.figures import progress, standings
from analysis.figures.portraits import portrait_figure
from analysis.figures.style import Cast, is_built_in, looks_for, render, styled
from analysis.report.chapters import Chapter, Picture, Report
from analysis.report.theory import theory_chapter
from analysis.results import Results
from analysis.statistics.caveats import caveats, listed
from analysis.statistics.comparison import better_equal, losses, share_solved
from analysis.statistics.contribution import refinement
from analysis.statistics.costs import wall_clock
from analysis.statistics.coverage import baseline_advice, coverage, finished
from analysis.statistics.ranking import OVERALL, leaderboard
from analysis.tables import layouts
from analysis.tables.paper import beside_the_paper
from analysis.tables.provenance import gaps_table, setup_table, software_table
from analysis.tables.table import Table

MOST_PROBLEMS = 6
MOST_METHODS = 14
_MOST_SIZES = 8


def assemble(results: Results, baseline: str, ties: str) -> Report:
    cells, done = coverage(results), finished(results)
    chapters, notes, colours = [], caveats(results, baseline), {}
    if len(done):
        board = leaderboard(results, baseline, ties)
        cast = _cast(board, done, baseline)
        notes += _left_out(cast, cells, done)
        colours = {method: look.colour for method, look in cast.looks.items()}
        with styled():
            chapters += [
                _leaderboard(results, board, cast, baseline, ties),
                _comparison(results, cast, baseline, ties),
                Chapter("Beside the paper", *beside_the_paper(results)),
                _progress(results, cast),
                _problems(results, cast),
            ]
    if results.theory is not None and len(results.theory):
        chapters.append(theory_chapter(results.theory))
    if (cells["status"] != "ok").any():
        chapters.append(Chapter("What is missing", [gaps_table(cells)]))
    made = [setup_table(results), software_table(results)] if len(done) else []
    chapters.append(Chapter("How it was made", made, runs=results.runs))
    chapters = [chapter for chapter in chapters if chapter.parts or chapter.runs]
    return Report(_summary(cells, baseline, ties), notes, chapters, colours)


def _leaderboard(results: Results, board: pd.DataFrame, cast: Cast, baseline: str, ties: str) -> Chapter:
    machines = list(wall_clock(results)["machine"].dropna())
    bars = "Share of examples on which each method ties with the best known loss. Bold marks the first rank."
    cost = (
        "Share solved against cost, both averaged over sizes, with 95% intervals. The grey line is the most "
        "solved at each cost. A hollow marker has failed or missing cells."
    )
    return Chapter(
        "Leaderboard",
        [
            *_picture("leaderboard", standings.leaderboard_figure(board, cast), bars),
            layouts.leaderboard_table(board, machines, baseline, ties),
            *_picture("solved_vs_calls", standings.cost_figure(board, cast), cost),
        ],
    )


def _comparison(results: Results, cast: Cast, baseline: str, ties: str) -> Chapter:
    solved = share_solved(results)
    parts: list[Table | Picture] = []
    if not baseline_advice(results, baseline):
        fractions = better_equal(results, baseline, ties)
        caption = (
            f"Score against {baseline} by the number of examples N, with {ties} ties and the error over "
            "seeds. Above the dashed line a method wins more examples than it loses."
        )
        parts.append(layouts.better_equal_table(fractions, solved, baseline, ties))
        parts += _picture("score_vs_n", standings.score_figure(fractions, cast, baseline), caption)
    parts.append(layouts.solved_table(solved, _MOST_SIZES))
    parts.append(layouts.refinement_table(refinement(results), _MOST_SIZES))
    parts.append(layouts.wall_clock_table(wall_clock(results)))
    return Chapter("Comparison", parts)


def _progress(results: Results, cast: Cast) -> Chapter:
    cells = progress.showcase(results, cast)
    curves = progress.first_curves(results, cells)
    floor = f"Losses under {progress.LOSS_FLOOR:g} are drawn there."
    learning = (
        "Median loss of the latest estimates on one seed, by round of evaluation or training; dotted during "
        f"refinement. Bands, drawn for up to five methods, span the 10th to the 90th percentile. {floor}"
    )
    distributions = f"The distribution of losses over all seeds: higher and further left is better. {floor}"
    estimates = (
        f"The first example's estimate of each parameter, up to {progress.MOST_PARAMETERS} of them; dotted "
        "during refinement. The dashed line is the truth, where there is one. Brief far leaps are cut off."
    )
    weights = "How far training moved each layer's weights (solid) and biases (dotted), averaged over seeds."
    return Chapter(
        "Optimisation",
        [
            *_picture("learning_curves", progress.learning_figure(curves, cast), learning),
            *_picture(
                "loss_distributions",
                progress.distribution_figure(losses(results), cells, cast),
                distributions,
            ),
            *_picture("estimates", progress.estimates_figure(curves, results, cast), estimates),
            *_picture("weight_change", progress.weight_figure(cells, cast), weights),
        ],
        ["Each problem is shown at the largest size that the most methods finished."],
    )


def _problems(results: Results, cast: Cast) -> Chapter:
    caption = (
        "Above, what the first example observes. Below, its loss over the first one or two parameters, with "
        "the start and the best point."
    )
    return Chapter("Problems", _picture("problems", portrait_figure(results.portraits, cast), caption))


def _picture(name: str, figure: Figure | None, caption: str) -> list[Table | Picture]:
    return [] if figure is None else [Picture(name, caption, *render(figure), figure.get_figwidth())]


def _cast(board: pd.DataFrame, done: pd.DataFrame, baseline: str) -> Cast:
    """Where there are too many methods: the baseline, the built-in ones, then the best of the others."""
    ranked = list(board.loc[board["scope"] == OVERALL, "method"])
    ranked.sort(key=lambda method: (method != baseline, not is_built_in(method)))
    return Cast(sorted(set(done["problem"]))[:MOST_PROBLEMS], looks_for(ranked[:MOST_METHODS]))


def _left_out(cast: Cast, cells: pd.DataFrame, done: pd.DataFrame) -> list[str]:
    hidden = {
        "problems": sorted(set(done["problem"]) - set(cast.problems)),
        "methods": sorted(set(cells["method"]) - set(cast.looks)),
    }
    return [
        f"To stay legible, the figures leave out these {kind}: {listed(names)}. The tables have them."
        for kind, names in hidden.items()
        if names
    ]


def _summary(cells: pd.DataFrame, baseline: str, ties: str) -> str:
    if cells.empty:
        return "The gradient-alignment experiments."

    def count(number: int, noun: str) -> str:
        return f"{number:,} {noun}{'s' * (number != 1)}"

    methods, problems = (count(cells[kind].nunique(), kind) for kind in ("method", "problem"))
    done = int((cells["status"] == "ok").sum())
    return (
        f"{methods} on {problems}; {done:,} of {count(len(cells), 'cell')} finished. A cell is one method "
        f"on N examples of one seed. Scores are against {baseline}, with {ties} ties."
    )
