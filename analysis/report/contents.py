"""Which tables and figures the report holds, in which order, and with which captions."""

from dataclasses import dataclass

import pandas as pd
from matplotlib.figure import Figure

from analysis.figures import accuracy, progress, standings
from analysis.figures.losses import SPAN, size_figure, truth_figure
from analysis.figures.portraits import portrait_figure
from analysis.figures.style import Cast, is_built_in, looks_for, render, styled
from analysis.report.chapters import Chapter, Picture, Report
from analysis.report.theory import theory_chapter
from analysis.results import Results
from analysis.statistics.accuracy import generalisation, parameter_error
from analysis.statistics.anytime import profiles
from analysis.statistics.caveats import caveats, listed
from analysis.statistics.comparison import better_equal, losses, share_solved
from analysis.statistics.contribution import refinement
from analysis.statistics.costs import wall_clock
from analysis.statistics.coverage import baseline_advice, coverage, finished, judged_by_error
from analysis.statistics.grids import settings
from analysis.statistics.narrowing import at_largest_sizes
from analysis.statistics.ranking import leaderboard
from analysis.tables import layouts
from analysis.tables.accuracy import at_largest_size, generalisation_table, parameter_error_table, profiles_table
from analysis.tables.grids import grids_table
from analysis.tables.headline import headline_table
from analysis.tables.paper import beside_the_paper
from analysis.tables.provenance import gaps_table, setup_table, software_table
from analysis.tables.standings import error_board_table, leaderboard_table
from analysis.tables.table import Table

MOST_PROBLEMS = 7
MOST_METHODS = 20
_MOST_SIZES = 8
_MOST_PATHS = 6
_HOLLOW = f"A hollow marker lies lower than it is drawn: the means in a panel span a factor of {SPAN:,} at most."
_FLOOR = f"Losses under {progress.LOSS_FLOOR:g} are drawn there."


@dataclass(frozen=True)
class Rules:
    baseline: str
    ties: str
    solved: str


def assemble(results: Results, rules: Rules) -> Report:
    cells, done = coverage(results), finished(results)
    chapters, notes, colours = [], caveats(results, rules.baseline, rules.solved), {}
    if len(done):
        board = leaderboard(results, rules.baseline, rules.ties, rules.solved)
        cast = _cast(board, done, rules.baseline)
        notes += _left_out(cast, cells, done)
        colours = {method: look.colour for method, look in cast.looks.items()}
        curves = profiles(results, rules.solved)
        with styled():
            chapters += [
                _leaderboard(results, board, curves, cast, rules),
                _accuracy(results, cast),
                _comparison(results, cast, rules),
                _costs(results, board, curves, cast, rules),
                Chapter("Beside the paper", *beside_the_paper(results)),
                _progress(results, cast, _leading(board, cast, rules.baseline)),
                _problems(results, cast),
            ]
    if results.theory is not None and len(results.theory):
        chapters.append(theory_chapter(results.theory))
    if (cells["status"] != "ok").any():
        chapters.append(Chapter("What is missing", [gaps_table(cells)]))
    made = [setup_table(results), software_table(results)] if len(done) else []
    chapters.append(Chapter("How it was made", made, runs=results.runs))
    chapters = [chapter for chapter in chapters if chapter.parts or chapter.runs]
    return Report(_summary(cells, rules.baseline, rules.ties), notes, chapters, colours)


def _leaderboard(results: Results, board: pd.DataFrame, curves: pd.DataFrame, cast: Cast, rules: Rules) -> Chapter:
    machines = list(wall_clock(results)["machine"].dropna())
    bars = "Share of examples that each method solves, as a mean over all sizes. Bold marks the first rank."
    anytime = (
        "Share solved as the calls are spent, at each problem's largest size. Read upwards for the ranking at any "
        "budget. A method that plans for its whole budget might do better with a smaller one than its curve shows."
    )
    if lacking := sorted(set(curves.loc[curves["lacking"] > 0, "method"])):
        anytime += f" Cells of {listed(lacking)} were stored without this data, and are left out."
    largest = at_largest_sizes(results)
    sizes = dict(coverage(largest)[["problem", "n"]].drop_duplicates().to_numpy())
    parts = [
        headline_table(leaderboard(largest, rules.baseline, rules.ties, rules.solved), sizes, rules.solved),
        *_picture("profiles", accuracy.profile_figure(at_largest_size(curves), cast), anytime),
        *_picture("leaderboard", standings.leaderboard_figure(board, cast), bars),
        leaderboard_table(board, machines, rules.baseline, rules.ties, rules.solved),
    ]
    parts += [error_board_table(board, machines)] if judged_by_error(results) else []
    parts += [grids_table(tried)] if len(tried := settings(board)) else []
    return Chapter("Leaderboard", parts)


def _accuracy(results: Results, cast: Cast) -> Chapter:
    errors, predictions = parameter_error(results), generalisation(results)
    distance = (
        "Distance from the truth as a share of the ranges, before refinement (hollow) and after it (filled). The "
        "dashed line is the start's. An arrow lies beyond the axis."
    )
    fresh = (
        "Each trained network's predictions for fresh examples (solid) and for the cell's own (dotted), by N. The "
        "dashed line is the start's error."
    )
    return Chapter(
        "Parameters and predictions",
        [
            *_picture("parameter_error", accuracy.error_figure(errors, cast), distance),
            *([parameter_error_table(errors)] if len(errors) else []),
            *_picture("generalisation", accuracy.generalisation_figure(predictions, cast), fresh),
            *([generalisation_table(predictions)] if len(predictions) else []),
        ],
    )


def _comparison(results: Results, cast: Cast, rules: Rules) -> Chapter:
    solved, baseline, ties = share_solved(results, rules.solved), rules.baseline, rules.ties
    parts: list[Table | Picture] = []
    if not baseline_advice(results, baseline):
        fractions = better_equal(results, baseline, ties)
        caption = (
            f"Score against {baseline} by the number of examples N, with {ties} ties and the error over "
            "seeds. Above the dashed line a method wins more examples than it loses."
        )
        parts.append(layouts.better_equal_table(fractions, solved, baseline, ties, rules.solved))
        parts += _picture("score_vs_n", standings.score_figure(fractions, cast, baseline), caption)
    means = (
        "Mean loss over all examples and seeds, by the number of examples N. A few bad fits can rule a mean, and "
        f"one that diverged leaves a gap. {_HOLLOW}"
    )
    parts += _picture("loss_vs_n", size_figure(losses(results), cast), means)
    parts.append(layouts.solved_table(solved, _MOST_SIZES, rules.solved))
    parts.append(layouts.refinement_table(refinement(results), _MOST_SIZES))
    return Chapter("Comparison", parts)


def _costs(results: Results, board: pd.DataFrame, curves: pd.DataFrame, cast: Cast, rules: Rules) -> Chapter:
    caption = (
        "Share solved against cost, both averaged over sizes, with 95% intervals. The grey line is the most "
        "solved at each cost. A hollow marker has failed or missing cells."
    )
    return Chapter(
        "Calls and seconds",
        [
            *_picture("solved_vs_calls", standings.cost_figure(board, cast), caption),
            *([profiles_table(curves, rules.solved)] if len(curves) else []),
            layouts.wall_clock_table(wall_clock(results)),
        ],
    )


def _progress(results: Results, cast: Cast, leading: list[str]) -> Chapter:
    cells = progress.showcase(results, cast)
    curves = progress.first_curves(results, cells)
    learning = (
        "Median loss of the latest estimates on one seed, by round of evaluation or training; dotted during "
        f"refinement. Bands, drawn for up to five methods, span the 10th to the 90th percentile. {_FLOOR}"
    )
    distributions = f"The distribution of losses over all seeds: higher and further left is better. {_FLOOR}"
    estimates = (
        f"The first example's estimate of each parameter, up to {progress.MOST_PARAMETERS} of them; dotted "
        "during refinement. The dashed line is the truth, where there is one. Brief far leaps are cut off."
    )
    if len(leading) < len(cast.looks):
        estimates += " Shown are the baseline, your own methods and the leaders; --methods chooses others."
    by_truth = (
        f"Loss against each true parameter, on problems with up to {progress.MOST_PARAMETERS}. Dots are examples. "
        f"Lines are means over eighths of them, after refinement (solid) and before it (dotted). {_HOLLOW}"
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
            *_picture("loss_vs_truth", truth_figure(results, cells, cast), by_truth),
            *_picture(
                "estimates", progress.estimates_figure(curves[curves["method"].isin(leading)], results, cast), estimates
            ),
            *_picture("weight_change", progress.weight_figure(cells, cast), weights),
        ],
        ["Each problem is shown at the largest size that the most methods finished."],
    )


def _problems(results: Results, cast: Cast) -> Chapter:
    caption = (
        "Above, what the first example observes. Below, its loss over the first one or two parameters, with "
        "the start and the best point. With many parameters: the truth, the start, and the best fit found."
    )
    return Chapter(
        "Problems", _picture("problems", portrait_figure(results.portraits, results.examples, cast), caption)
    )


def _picture(name: str, figure: Figure | None, caption: str) -> list[Table | Picture]:
    return [] if figure is None else [Picture(name, caption, *render(figure), figure.get_figwidth())]


def _cast(board: pd.DataFrame, done: pd.DataFrame, baseline: str) -> Cast:
    """Where there are too many methods: the baseline, the built-in ones, then the best of the others."""
    ranked = list(dict.fromkeys(board["method"]))
    ranked.sort(key=lambda method: (method != baseline, not is_built_in(method)))
    return Cast(sorted(set(done["problem"]))[:MOST_PROBLEMS], looks_for(ranked[:MOST_METHODS]))


def _leading(board: pd.DataFrame, cast: Cast, baseline: str) -> list[str]:
    """For a figure whose lines cross all the time."""
    ranked = [method for method in dict.fromkeys(board["method"]) if method in cast.looks]
    return sorted(ranked, key=lambda method: (method != baseline, is_built_in(method)))[:_MOST_PATHS]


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
