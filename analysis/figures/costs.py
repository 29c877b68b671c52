"""Figures of the share solved against simulator calls."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from analysis.figures import layout, scales
from analysis.figures.palette import Styles
from analysis.figures.style import short

_MAX_NAMED = 4
_VISIBLE_SHARE = 0.01
"""A curve below this share cannot be told from the axis."""


def profile_figure(profiles: pd.DataFrame, styles: Styles) -> Figure:
    """Draw the anytime `profiles` of one size of each problem."""
    figure, panels = layout.problem_panels(profiles, 3.3, 2.6)
    for panel, rows in panels:
        curves = rows.groupby("method")
        for order, (method, curve) in enumerate(curves):
            x, y = scales.log10(curve["calls"], 1), curve["solved"].to_numpy()
            # Each curve has its one marker at a different place, so that the markers do not overlap.
            visible = np.flatnonzero(y > _VISIBLE_SHARE)
            marked = [visible[int(len(visible) * (order + 0.5) / len(curves))]] if len(visible) else []
            panel.plot(x, y, markevery=marked, lw=1.2, zorder=2 + y[-1], **styles[method].line)
        first, last = np.log10([rows.loc[rows["solved"] > _VISIBLE_SHARE, "calls"].min(), rows["calls"].max()])
        panel.set_xlim(min(np.nan_to_num(first) - 0.2, last - 1), last + 0.03)
        _label(panel, layout.title(rows, with_size=True))
        _name_best_curves(panel, rows, styles)
    layout.add_legend(figure, styles, profiles["method"])
    return figure


def pareto_figure(board: pd.DataFrame, styles: Styles) -> Figure:
    """Draw the leaderboard's rows of each problem as share solved against calls, with their Pareto front."""
    board = board.assign(cost=scales.log10(board["calls"], 1)).sort_values(["cost", "solved"], ascending=[True, False])
    figure, panels = layout.problem_panels(board)
    for panel, rows in panels:
        panel.step(rows["cost"], rows["solved"].cummax(), where="post", color="#bbbbbb", lw=1, zorder=1)
        for row in rows.itertuples():
            style = styles[row.method]
            fill = "white" if row.failed + row.missing else style.colour
            size = style.marker_size(6.5, star_size=9)
            panel.plot([row.cost] * 2, [row.solved_low, row.solved_high], color=style.colour, lw=0.8, alpha=0.6)
            panel.plot(row.cost, row.solved, linestyle="", mfc=fill, ms=size, zorder=3, **style.line)
        panel.set_xlim(math.floor(board["cost"].min()) - 0.15, math.ceil(board["cost"].max() + 1e-9) + 0.15)
        _label(panel, layout.title(rows, 28))
    layout.add_legend(figure, styles, board["method"], linestyle="")
    return figure


def _label(panel: Axes, title: str) -> None:
    panel.set(title=title, xlabel="Simulator calls per example", ylabel="Solved")
    scales.label_log10(panel.xaxis)
    scales.label_percent(panel)


def _name_best_curves(panel: Axes, rows: pd.DataFrame, styles: Styles) -> None:
    """Add a legend of the methods with the highest final share. Of equal ones, the faster comes first."""
    shares = rows.sort_values("calls").groupby("method")["solved"].agg(["last", "mean"])
    best = shares[shares["last"] > 0].sort_values(["last", "mean"], ascending=False).head(_MAX_NAMED)
    if len(best):
        handles = [Line2D([], [], linestyle="", **styles[method].line) for method in best.index]
        labels = [f" {short(method, 22)} {share:.0%}" for method, share in best["last"].items()]
        spacing: dict[str, Any] = {"handletextpad": 0, "borderaxespad": 0.2, "labelspacing": 0.2}
        panel.legend(handles, labels, fontsize=7, frameon=True, edgecolor="none", **spacing)
