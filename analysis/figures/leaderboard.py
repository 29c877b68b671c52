"""Figures of the share solved, and of the score against the baseline."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.figures import layout, scales
from analysis.figures.palette import MethodStyle, Styles
from analysis.figures.style import DASHED, INK, STAGE_TITLES, short
from analysis.statistics.costs import NO_BUDGET
from analysis.statistics.coverage import has_gaps
from analysis.statistics.ranking import OVERALL
from analysis.tables.numbers import GAP_MARK, three_digits
from analysis.tables.shared import GAPS_ARE_UNSOLVED


def leaderboard_figure(board: pd.DataFrame, styles: Styles, problems: list[str]) -> Figure:
    """Draw bars of the share solved, overall and on these problems, from the leaderboard's rows judged by loss."""
    overall = board[board["scope"] == OVERALL].set_index("method")
    per_problem = board[board["scope"] != OVERALL].set_index("method")
    first_title = "Overall"
    if per_problem["problem"].nunique() == 1:
        first_title, problems = short(problems[0]), []
    labels = [short(method) for method in overall.index]
    widths = [2.3, 0.75, *[1.15] * len(problems)]
    width = sum(widths) + 0.075 * max(map(len, labels)) + 0.6
    figure = Figure(figsize=(max(width, 5.2), 0.27 * len(labels) + 1.0), layout="constrained")
    first, calls, *others = figure.subplots(1, len(widths), width_ratios=widths)
    for panel in (first, calls, *others):
        panel.set(xticks=[], yticks=[], ylim=(len(labels) - 0.45, -0.55))
        panel.spines[:].set_visible(False)
    first.set_yticks(range(len(labels)), labels, fontsize=9.5)
    first.tick_params(length=0)
    first.grid(False)
    first.set(title=first_title, xlim=(0, 1.22))
    _draw_bars(first, overall, styles)
    calls.set_title("Calls", loc="center")
    for position, count in enumerate(overall["calls"]):
        calls.text(0.75, position, three_digits(count), ha="right", va="center")
    for panel, problem in zip(others, problems, strict=True):
        panel.set(title=short(problem, 14), xlim=(0, 1.5))
        _draw_bars(panel, per_problem[per_problem["problem"] == problem].loc[overall.index], styles)
    figure.supxlabel(_footnote(board, wide=width > 8.5), fontsize=7.5, color="#555555")
    return figure


def _draw_bars(panel: Axes, rows: pd.DataFrame, styles: Styles) -> None:
    positions, colours = np.arange(len(rows)), [styles[method].colour for method in rows.index]
    panel.barh(positions, 1, height=0.68, color="#eeeeee")
    panel.barh(positions, rows["solved"], height=0.68, color=colours, alpha=0.45)
    panel.barh(positions, np.minimum(rows["fit_solved"], rows["solved"]), height=0.68, color=colours)
    panel.hlines(positions, rows["solved_low"], rows["solved_high"], color="white", linewidth=1.9)
    panel.hlines(positions, rows["solved_low"], rows["solved_high"], color=INK, linewidth=0.8)
    for share in rows.loc[rows["line_to_beat"], "solved"]:
        panel.axvline(share, color=INK, linewidth=0.8, linestyle=DASHED)
    for position, row in enumerate(rows.itertuples()):
        text = _whole_percent(row.solved) + (GAP_MARK if row.failed + row.missing else "")
        panel.text(1.04, position, text, va="center", weight="bold" if row.rank == 1 else "normal")


def _whole_percent(share: float) -> str:
    """Round to a whole percentage, but never claim falsely that everything or nothing was solved."""
    if 0 < share <= 0.005:
        return "<1"
    return ">99" if 0.995 <= share < 1 - 1e-12 else str(round(100 * share))


def _footnote(board: pd.DataFrame, wide: bool) -> str:
    intervals = ", with 95% intervals" if board["solved_low"].notna().any() else ""
    first = f"% of examples solved{intervals}. Calls are per example."
    if (board["solved"] > board["fit_solved"]).any():
        first += " Pale: solved by the refinement."
    second = [GAPS_ARE_UNSOLVED] if has_gaps(board) else []
    if board["line_to_beat"].any():
        second.append("Dashed: the line to beat, which plain search reaches.")
    budgets = sorted(set(board["budget"].dropna()))
    if len(budgets) == 1 and budgets[0].isdigit():
        second.append(f"Budget: {budgets[0]} calls.")
    elif set(budgets) - {NO_BUDGET}:
        second.append("Budgets differ.")
    separator = " " if wide and len(second) < 2 else "\n"
    return (first + separator + " ".join(second)).strip()


def score_figure(outcomes: pd.DataFrame, styles: Styles, baseline: str) -> Figure:
    """Draw the score of `better_equal` against N with its error over seeds, before and after refinement."""
    figure, columns = layout.problem_columns(outcomes)
    for index, (panels, rows) in enumerate(columns):
        for panel, (stage, title) in zip(panels, STAGE_TITLES.items(), strict=True):
            for method, line in rows[rows["stage"] == stage].groupby("method"):
                _draw_against_size(panel, line, "score", styles[method])
            panel.axhline(0.5, color=styles[baseline].colour, lw=1, linestyle=DASHED, zorder=1)
            panel.set(xlabel="N" if stage == "final" else "", ylabel=f"Score {title}" if index == 0 else "")
            panel.tick_params(labelleft=index == 0)
            scales.label_sizes(panel, rows["n"])
            scales.label_percent(panel)
        panels[0].set_title(layout.title(rows))
    layout.add_legend(figure, styles, [baseline, *outcomes["method"]])
    return figure


def solved_figure(shares: pd.DataFrame, styles: Styles) -> Figure | None:
    """Draw `share_solved` against N with its error over seeds, on the problems that have several sizes."""
    shares = shares[shares.groupby("problem")["n"].transform("nunique") > 1]
    if shares.empty:
        return None
    figure, panels = layout.problem_panels(shares)
    for panel, rows in panels:
        for method, line in rows.groupby("method"):
            _draw_against_size(panel, line, "solved", styles[method])
        panel.set(title=layout.title(rows), xlabel="Examples in the set, N", ylabel="Solved")
        scales.label_sizes(panel, rows["n"])
        scales.label_percent(panel)
    layout.add_legend(figure, styles, shares["method"])
    return figure


def _draw_against_size(panel: Axes, line: pd.DataFrame, column: str, style: MethodStyle) -> None:
    log_n, values, errors = np.log2(line["n"].astype(float)), line[column], line[f"{column}_error"]
    if errors.notna().sum() > 1:
        panel.fill_between(log_n, values - errors, values + errors, color=style.colour, alpha=0.15, linewidth=0)
    else:
        panel.vlines(log_n, values - errors, values + errors, color=style.colour, linewidth=1, zorder=1.9)
    size = style.marker_size(4.5, 7.5)
    panel.plot(log_n, values, markersize=size, markeredgewidth=0, markeredgecolor="white", **style.line)
