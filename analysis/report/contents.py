"""Which tables and figures the report holds, and in which order."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any

import pandas as pd

from analysis.figures import losses, progress
from analysis.figures.accuracy import error_figure, generalisation_figure
from analysis.figures.costs import pareto_figure, profile_figure
from analysis.figures.leaderboard import leaderboard_figure, score_figure, solved_figure
from analysis.figures.palette import BUILT_IN_STYLES, styles_for
from analysis.figures.portraits import portrait_figure
from analysis.figures.style import MAX_PARAMETERS
from analysis.report.captions import CAPTIONS
from analysis.report.drawing import Drawer, Drawing, drawer
from analysis.report.paper import paper_chapter
from analysis.report.structure import Chapter, Picture, Report
from analysis.results import Results
from analysis.schema import CELL_KEY
from analysis.statistics.accuracy import generalisation, parameter_error
from analysis.statistics.anytime import profiles
from analysis.statistics.averages import ALL
from analysis.statistics.caveats import diagnostics
from analysis.statistics.comparison import better_equal, example_losses, share_solved
from analysis.statistics.contribution import refinement
from analysis.statistics.costs import costs_by_cell, wall_clock
from analysis.statistics.coverage import at_largest_size, coverage, finished, has_gaps, judged_by_error
from analysis.statistics.memo import remembering
from analysis.statistics.narrowing import at_largest_sizes
from analysis.statistics.ranking import OVERALL, grid_settings, leaderboard
from analysis.tables.accuracy import generalisation_table, parameter_error_table
from analysis.tables.comparison import better_equal_table, refinement_table, solved_table
from analysis.tables.costs import profiles_table, wall_clock_table
from analysis.tables.headline import headline_table
from analysis.tables.leaderboard import error_leaderboard_table, grids_table, leaderboard_table
from analysis.tables.provenance import gaps_table, setup_table, software_table
from analysis.tables.shared import machine_letters
from analysis.tables.table import ReportTable
from analysis.text import counted, listed
from analysis.theory import theory_figure, theory_fit, theory_summary
from analysis.theory.tables import fit_table, largest_deviations_table

_MAX_PROBLEMS = 7
_MAX_METHODS = 20
_MAX_METHODS_WITH_ESTIMATES = 6
_MAX_SIZES = 8

Part = ReportTable | Picture | Drawing
Parts = Iterator[Part]
PendingChapter = tuple[str, Sequence[Part], Sequence[str]]
"""These are the title, the parts and the paragraphs of a chapter whose figures may not be drawn yet."""


def assemble(results: Results, baseline: str, ties: str, solved: str) -> Report:
    with remembering(), drawer(len(results.cells)) as figures:
        return _assemble(results, baseline, ties, solved, figures)


def _assemble(results: Results, baseline: str, ties: str, solved: str, figures: Drawer) -> Report:
    cells, costs = coverage(results), costs_by_cell(results)
    pending, omissions, colours, provenance = [], [], {}, []
    if len(costs):
        contents = _Contents(results, baseline, ties, solved, figures)
        pending, omissions = contents.chapters(), list(contents.omissions())
        colours = {method: style.colour for method, style in contents.styles.items()}
        provenance = [setup_table(costs), software_table(costs)]
    if (theory := results.theory) is not None and len(theory):
        drawing = figures.submit("theory", CAPTIONS["theory"], theory_figure, theory)
        tables = [fit_table(theory_fit(theory)), largest_deviations_table(theory_summary(theory))]
        pending.append(("Theory", [drawing, *tables], ()))
    notes = diagnostics(results, baseline, solved) + omissions
    chapters = [Chapter(title, _once_drawn(parts), paragraphs) for title, parts, paragraphs in pending]
    if has_gaps(cells):
        chapters.append(Chapter("What is missing", [gaps_table(cells)]))
    chapters.append(Chapter("How it was made", provenance, runs=results.runs))
    chapters = [chapter for chapter in chapters if chapter.parts or chapter.runs]
    return Report(_summary(cells, baseline, ties), notes, chapters, colours)


class _Contents:
    """The chapters about finished cells. The statistics that several of them show are computed once, here."""

    def __init__(self, results: Results, baseline: str, ties: str, solved: str, figures: Drawer) -> None:
        self.figures = figures
        self.results, self.baseline, self.ties, self.solved = results, baseline, ties, solved
        self.cells = finished(results)
        self.board = leaderboard(results, baseline, ties, solved)
        self.profiles = profiles(results, solved)
        self.times = wall_clock(results)
        self.losses = example_losses(results)
        self.first_examples = results.examples[results.examples["example"] == 0]
        # Of too many methods, the figures keep the baseline, the built-in ones, and then the best of the others.
        self.ranked = list(dict.fromkeys(self.board["method"]))
        by_priority = sorted(self.ranked, key=lambda method: (method != baseline, method not in BUILT_IN_STYLES))
        self.styles = styles_for(by_priority[:_MAX_METHODS])
        self.problems = sorted(set(self.cells["problem"]))[:_MAX_PROBLEMS]

    def chapters(self) -> list[PendingChapter]:
        # These figures take longest and need no statistic, so they are begun first.
        optimisation, problems = list(self._progress()), list(self._problems())
        leaders, accuracy, comparison = list(self._leaderboard()), list(self._accuracy()), list(self._comparison())
        costs, paper = list(self._costs()), paper_chapter(self.results)
        one_size = "Each problem is shown at the largest size that the most methods finished."
        return [
            ("Leaderboard", leaders, ()),
            ("Leaderboard in detail", list(self._details()), ()),
            ("Parameters and predictions", accuracy, ()),
            ("Comparison", comparison, ()),
            ("Calls and seconds", costs, ()),
            (paper.title, paper.parts, paper.paragraphs),
            ("Optimisation", optimisation, [one_size]),
            ("Problems", problems, ()),
        ]

    def omissions(self) -> Iterator[str]:
        problems, methods = set(self.cells["problem"]) - set(self.problems), set(self.ranked) - set(self.styles)
        for kind, names in (("problems", sorted(problems)), ("methods", sorted(methods))):
            if names:
                yield f"To stay legible, the figures leave out these {kind}: {listed(names)}. The tables have them."

    def _plotted(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Keep the rows of the problems and methods that the figures show."""
        return frame[frame["problem"].isin(self.problems) & frame["method"].isin(self.styles)]

    def _picture(self, name: str, draw: Callable, rows: pd.DataFrame, *args: Any, caption: str = "") -> Parts:
        """Begin to draw `draw(rows, *args)`, unless there are no rows."""
        if len(rows):
            yield self.figures.submit(name, caption or CAPTIONS[name], draw, rows, *args)

    def _leaderboard(self) -> Parts:
        """Show each problem at its largest size, so that the first screen has one figure for one thing."""
        largest = at_largest_sizes(self.results)
        is_whole = len(largest.cells) == len(self.results.cells) and len(largest.planned) == len(self.results.planned)
        board = self.board if is_whole else leaderboard(largest, self.baseline, self.ties, self.solved)
        sizes = dict(coverage(largest)[["problem", "n"]].to_numpy())
        by_truth = sorted(set(self.cells.loc[self.cells["solved_by"] == "truth", "problem"]))
        yield headline_table(board, sizes, self.solved, by_truth)
        if problems := [problem for problem in self.problems if problem not in judged_by_error(self.results)]:
            bars = board[board["method"].isin(self.styles) & (board["judged_by"] == "loss")]
            yield from self._picture("leaderboard", leaderboard_figure, bars, self.styles, problems)
        caption = CAPTIONS["profiles"]
        if lacking := sorted(set(self.profiles.loc[self.profiles["lacking"] > 0, "method"])):
            caption += f" Cells of {listed(lacking)} were stored without this data, and are left out."
        curves = self._plotted(at_largest_size(self.profiles.dropna(subset="solved")))
        yield from self._picture("profiles", profile_figure, curves, self.styles, caption=caption)

    def _details(self) -> Parts:
        board, letters = self.board, machine_letters(self.times["machine"].dropna())
        yield leaderboard_table(board, letters, self.baseline, self.ties, self.solved)
        if judged_by_error(self.results):
            yield error_leaderboard_table(board, letters)
        if len(settings := grid_settings(board)):
            yield grids_table(settings)

    def _accuracy(self) -> Parts:
        if len(errors := parameter_error(self.results)):
            means = self._plotted(errors[errors["n"] == ALL].dropna(subset="error"))
            yield from self._picture("parameter_error", error_figure, means, self.styles)
            yield parameter_error_table(errors)
        if len(scores := generalisation(self.results)):
            known = self._plotted(scores.dropna(subset="loss"))
            yield from self._picture("generalisation", generalisation_figure, known, self.styles)
            yield generalisation_table(scores)

    def _comparison(self) -> Parts:
        shares = share_solved(self.results, self.solved)
        if self.baseline in set(self.cells["method"]):
            outcomes = better_equal(self.results, self.baseline, self.ties)
            yield better_equal_table(outcomes, shares, self.baseline, self.ties, self.solved)
            scores = self._plotted(outcomes[outcomes["n"] != ALL].dropna(subset="score"))
            caption = CAPTIONS["score_vs_n"].format(baseline=self.baseline, ties=self.ties)
            yield from self._picture("score_vs_n", score_figure, scores, self.styles, self.baseline, caption=caption)
        yield from self._picture("loss_vs_n", losses.size_figure, self._plotted(self.losses), self.styles)
        by_size = self._plotted(shares[(shares["n"] != ALL) & ~shares["problem"].isin(judged_by_error(self.results))])
        yield from self._picture("solved_vs_n", solved_figure, by_size.dropna(subset="solved"), self.styles)
        yield solved_table(shares, _MAX_SIZES, self.solved)
        yield refinement_table(refinement(self.results), _MAX_SIZES)

    def _costs(self) -> Parts:
        rows = self.board[(self.board["scope"] != OVERALL) & (self.board["judged_by"] == "loss")]
        yield from self._picture(
            "solved_vs_calls", pareto_figure, self._plotted(rows.dropna(subset="calls")), self.styles
        )
        if len(self.profiles):
            yield profiles_table(self.profiles, self.solved)
        yield wall_clock_table(self.times)

    def _progress(self) -> Parts:
        cells, styles = at_largest_size(self._plotted(self.cells)), self.styles
        curves = progress.curves_of_one_seed(self.results.curves, cells)
        yield from self._picture("learning_curves", progress.learning_figure, curves, styles)
        yield from self._picture(
            "loss_distributions", losses.distribution_figure, self.losses.merge(cells[CELL_KEY]), styles
        )
        few = cells[cells["parameters"].map(len) <= MAX_PARAMETERS]
        examples = self.results.examples.merge(few[CELL_KEY])
        yield from self._picture("loss_vs_truth", losses.truth_figure, few, styles, examples)
        # The estimates cross all the time, so few methods fit in: the baseline, the user's own, and then the best.
        methods = [method for method in self.ranked if method in styles]
        methods.sort(key=lambda method: (method != self.baseline, method in BUILT_IN_STYLES))
        caption = CAPTIONS["estimates"]
        if len(methods) > _MAX_METHODS_WITH_ESTIMATES:
            caption += " Shown are the baseline, your own methods and the leaders; --methods chooses others."
        curves = curves[curves["method"].isin(methods[:_MAX_METHODS_WITH_ESTIMATES])]
        yield from self._picture(
            "estimates", progress.estimates_figure, curves, styles, self.first_examples, caption=caption
        )
        yield from self._picture("weight_change", progress.weight_figure, cells, styles)

    def _problems(self) -> Parts:
        portraits = self.results.portraits[self.results.portraits["problem"].isin(self.problems)]
        yield from self._picture("problems", portrait_figure, portraits, self.first_examples)


def _once_drawn(parts: Sequence[Part]) -> list[ReportTable | Picture]:
    done = (part.result() if isinstance(part, Future) else part for part in parts)
    return [part for part in done if part is not None]


def _summary(cells: pd.DataFrame, baseline: str, ties: str) -> str:
    if cells.empty:
        return "The gradient-alignment experiments."
    methods, problems = (counted(cells[kind].nunique(), kind) for kind in ("method", "problem"))
    return (
        f"{methods} on {problems}; {(cells['status'] == 'ok').sum():,} of {counted(len(cells), 'cell')} finished. "
        f"A cell is one method on N examples of one seed. Scores are against {baseline}, with {ties} ties."
    )
