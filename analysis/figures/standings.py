"""Figures of who solves what, and at what cost."""

import math

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.figures.style import (
    INK,
    Cast,
    add_legend,
    decades,
    grid,
    label_decades,
    label_percent,
    label_sizes,
    panels,
    short,
)
from analysis.statistics.averages import ALL
from analysis.statistics.costs import NO_BUDGET
from analysis.statistics.ranking import OVERALL
from analysis.tables.table import GAP_MARK, GAPS_ARE_UNSOLVED, amount

STAGE_TITLES = {"fit": "before refinement", "final": "after refinement"}


def leaderboard_figure(board: pd.DataFrame, cast: Cast) -> Figure | None:
    """Bars of share solved, methods in overall order; the calls stand beside the overall bars."""
    board, cast = _judged_by_loss(board, cast)
    if not cast.problems:
        return None
    overall = board[board["scope"] == OVERALL].set_index("method")
    per_problem = board[board["scope"] != OVERALL].set_index("method")
    problems = cast.problems if per_problem["problem"].nunique() > 1 else []
    labels = [short(method) for method in overall.index]
    widths = [2.3, 0.75, *[1.15] * len(problems)]
    size = (sum(widths) + 0.075 * max(map(len, labels)) + 0.6, 0.27 * len(labels) + 1.0)
    figure = Figure(figsize=(max(size[0], 5.2), size[1]), layout="constrained")
    first, calls, *others = figure.subplots(1, len(widths), width_ratios=widths)
    for panel in (first, calls, *others):
        panel.set(xticks=[], yticks=[], ylim=(len(labels) - 0.45, -0.55))
        panel.spines[:].set_visible(False)
    first.set_yticks(range(len(labels)), labels, fontsize=9.5)
    first.tick_params(length=0)
    first.grid(False)
    _bars(first, "Overall" if problems else short(cast.problems[0]), overall, cast, reach=1.22)
    calls.set_title("Calls", loc="center")
    for position, count in enumerate(overall["calls"]):
        calls.text(0.75, position, amount(count), ha="right", va="center")
    for panel, problem in zip(others, problems, strict=True):
        rows = per_problem[per_problem["problem"] == problem].loc[overall.index]
        _bars(panel, short(problem, 14), rows, cast, reach=1.5)
    figure.supxlabel(_footnote(board, size[0] > 8.5), fontsize=7.5, color="#555555")
    return figure


def _judged_by_loss(board: pd.DataFrame, cast: Cast) -> tuple[pd.DataFrame, Cast]:
    board = board[board["method"].isin(cast.looks) & (board["judged_by"] == "loss")]
    return board, Cast([problem for problem in cast.problems if problem in set(board["problem"])], cast.looks)


def _bars(panel: Axes, title: str, rows: pd.DataFrame, cast: Cast, reach: float) -> None:
    positions = np.arange(len(rows))
    panel.barh(positions, 1, height=0.68, color="#eeeeee")
    colours = [cast.looks[method].colour for method in rows.index]
    panel.barh(positions, rows["solved"], height=0.68, color=colours, alpha=0.45)
    panel.barh(positions, np.minimum(rows["fit_solved"], rows["solved"]), height=0.68, color=colours)
    panel.hlines(positions, rows["solved_low"], rows["solved_high"], color="white", linewidth=1.9)
    panel.hlines(positions, rows["solved_low"], rows["solved_high"], color=INK, linewidth=0.8)
    for position, row in enumerate(rows.itertuples()):
        # Rounding must not claim that everything, or nothing, was solved.
        share = (
            "<1" if 0 < row.solved <= 0.005 else ">99" if 0.995 <= row.solved < 1 - 1e-12 else round(100 * row.solved)
        )
        mark = GAP_MARK if row.failed + row.missing else ""
        weight = "bold" if row.rank == 1 else "normal"
        panel.text(1.04, position, f"{share}{mark}", va="center", weight=weight)
    panel.set(title=title, xlim=(0, reach))


def _footnote(board: pd.DataFrame, wide: bool) -> str:
    parts = ["% of examples solved" + ", with 95% intervals" * bool(board["solved_low"].notna().any()) + "."]
    parts.append("Calls are per example.")
    parts += ["Pale: solved by the refinement."] * bool((board["solved"] > board["fit_solved"]).any())
    budgets = set(board["budget"].dropna())
    second = [GAPS_ARE_UNSOLVED]
    second *= int((board["failed"] + board["missing"]).any())
    if budgets - {NO_BUDGET}:
        single = len(budgets) == 1 and next(iter(budgets)).isdigit()
        second.append(f"Budget: {next(iter(budgets))} calls." if single else "Budgets differ.")
    return (" " if wide and len(second) < 2 else "\n").join([" ".join(parts), " ".join(second)]).strip()


def cost_figure(board: pd.DataFrame, cast: Cast) -> Figure | None:
    """Share solved against calls. The line joins methods that no cheaper one beats."""
    board, cast = _judged_by_loss(board, cast)
    if not cast.problems:
        return None
    board = board[board["scope"] != OVERALL].dropna(subset="calls")
    board = board.assign(cost=decades(board["calls"], 1)).sort_values(["cost", "solved"], ascending=[True, False])
    figure, axes = panels(cast.problems)
    for problem, panel in axes.items():
        rows = board[board["problem"] == problem]
        panel.step(rows["cost"], rows["solved"].cummax(), where="post", color="#bbbbbb", lw=1, zorder=1)
        for row in rows.itertuples():
            look = cast.looks[row.method]
            fill = "white" if row.failed + row.missing else look.colour
            size = 9 if look.marker == "*" else 6.5
            panel.plot([row.cost] * 2, [row.solved_low, row.solved_high], color=look.colour, lw=0.8, alpha=0.6)
            panel.plot(row.cost, row.solved, look.marker, color=look.colour, mfc=fill, ms=size, zorder=3)
        panel.set_xlim(math.floor(board["cost"].min()) - 0.15, math.ceil(board["cost"].max() + 1e-9) + 0.15)
        panel.set(xlabel="Simulator calls per example", ylabel="Solved")
        label_decades(panel.xaxis)
        label_percent(panel)
    add_legend(figure, cast, board["method"], linestyle="")
    return figure


def score_figure(fractions: pd.DataFrame, cast: Cast, baseline: str) -> Figure | None:
    """Score against N with its error over seeds, before and after refinement."""
    shown = fractions["method"].isin(cast.looks) & fractions["problem"].isin(cast.problems)
    rows = fractions[shown & (fractions["n"] != ALL)].dropna(subset="score")
    if rows.empty:
        return None
    rows = rows.assign(octave=np.log2(rows["n"].astype(float)))
    problems = [problem for problem in cast.problems if problem in set(rows["problem"])]
    figure, axes = grid(2, len(problems), 2.15, 2.0)
    for column, problem in enumerate(problems):
        for panel, (stage, title) in zip(axes[:, column], STAGE_TITLES.items(), strict=True):
            _scores(panel, rows[(rows["problem"] == problem) & (rows["stage"] == stage)], cast)
            panel.axhline(0.5, color=cast.looks[baseline].colour, lw=1, linestyle=(0, (4, 2)), zorder=1)
            panel.set(xlabel="N" if stage == "final" else "", ylabel="" if column else f"Score {title}")
            panel.tick_params(labelleft=column == 0)
        axes[0, column].set_title(short(problem, 20))
    add_legend(figure, cast, [baseline, *rows["method"]])
    return figure


def _scores(panel: Axes, rows: pd.DataFrame, cast: Cast) -> None:
    for method, line in rows.groupby("method"):
        look = cast.looks[method]
        low, high = line["score"] - line["score_error"], line["score"] + line["score_error"]
        if len(line) > 1:
            panel.fill_between(line["octave"], low, high, color=look.colour, alpha=0.15, linewidth=0)
        else:
            panel.vlines(line["octave"], low, high, color=look.colour, linewidth=1)
    palette = {method: look.colour for method, look in cast.looks.items()}
    markers = {method: look.marker for method, look in cast.looks.items()}
    sns.lineplot(
        rows,
        x="octave",
        y="score",
        hue="method",
        style="method",
        palette=palette,
        markers=markers,
        dashes=False,
        markeredgewidth=0,
        estimator=None,
        legend=False,
        ax=panel,
    )
    label_sizes(panel, rows["n"])
    label_percent(panel)
