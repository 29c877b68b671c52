"""Figures of when examples were solved, and of how near the answers are to the truth."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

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

_NAMED = 4
"""The leading curves of a panel, whose methods are named beside them."""
_RISEN = 0.01
"""A curve below this share cannot be told from the axis."""
_WIDEST_ERROR = 0.6


def profile_figure(profiles: pd.DataFrame, cast: Cast) -> Figure | None:
    """`profiles` has one size for each problem."""
    profiles = _in_cast(profiles, cast)
    if profiles.empty:
        return None
    figure, axes = panels(sorted(set(profiles["problem"])), width=3.3, height=2.6)
    for problem, rows in profiles.groupby("problem"):
        panel, curves = axes[problem], list(rows.groupby("method"))
        for order, (method, curve) in enumerate(curves):
            look, x, y = cast.looks[method], decades(curve["calls"], 1), curve["solved"].to_numpy()
            # Markers go where a curve has left the floor, at a place of its own, so that no two pile up.
            risen = np.flatnonzero(y > _RISEN)
            spots = [risen[int(len(risen) * (order + 0.5) / len(curves))]] if len(risen) else []
            panel.plot(x, y, color=look.colour, marker=look.marker, markevery=spots, lw=1.2, zorder=2 + y[-1])
        first = rows.loc[rows["solved"] > _RISEN, "calls"].min()
        panel.set_xlim(
            min(np.nan_to_num(np.log10(first)) - 0.2, np.log10(rows["calls"].max()) - 1),
            np.log10(rows["calls"].max()) + 0.03,
        )
        panel.set(
            title=f"{short(problem, 20)}, N={rows['n'].iloc[0]}", xlabel="Simulator calls per example", ylabel="Solved"
        )
        label_decades(panel.xaxis)
        label_percent(panel)
        _name_the_leaders(panel, rows, cast)
    add_legend(figure, cast, profiles["method"])
    return figure


def _name_the_leaders(panel: Axes, rows: pd.DataFrame, cast: Cast) -> None:
    """By their final share, and then by how soon they got there."""
    merit = rows.sort_values("calls").groupby("method")["solved"].agg(["last", "mean"])
    leaders = merit[merit["last"] > 0].sort_values(["last", "mean"], ascending=False).head(_NAMED)
    handles = [
        Line2D([], [], color=cast.looks[m].colour, marker=cast.looks[m].marker, linestyle="") for m in leaders.index
    ]
    labels = [f" {short(method, 22)} {share:.0%}" for method, share in leaders["last"].items()]
    if handles:
        panel.legend(
            handles,
            labels,
            loc="best",
            fontsize=7,
            handletextpad=0,
            borderaxespad=0.2,
            labelspacing=0.2,
            frameon=True,
            edgecolor="none",
        )


def error_figure(errors: pd.DataFrame, cast: Cast) -> Figure | None:
    """Each method's error before and after refinement, beside the start's."""
    errors = _in_cast(errors[errors["n"] == ALL].dropna(subset="error"), cast)
    if errors.empty:
        return None
    methods = [method for method in cast.looks if method in set(errors["method"])]
    problems = dict(list(errors.groupby("problem")))
    figure, axes = grid(1, len(problems), 1.7, 0.2 * len(methods) + 0.3)
    figure.set_figwidth(figure.get_figwidth() + 1.2)
    for panel, (problem, rows) in zip(axes[0], problems.items(), strict=True):
        reach = min(max(rows["error"].max(), rows["blind"].max(), 1e-9), max(_WIDEST_ERROR, 1.5 * rows["blind"].max()))
        for method, stages in rows.groupby("method"):
            fit, final = stages.set_index("stage").loc[["fit", "final"], "error"].clip(upper=reach)
            y, colour = methods.index(method), cast.looks[method].colour
            panel.plot([fit, final], [y, y], color=colour, lw=1)
            panel.plot(fit, y, "o", color=colour, mfc="white", ms=5)
            panel.plot(final, y, ">" if stages["error"].iloc[-1] > reach else "o", color=colour, ms=5.5)
        panel.axvline(rows["blind"].mean(), color=INK, lw=0.9, linestyle=(0, (4, 2)), zorder=1)
        panel.set(
            title=short(problem, 18),
            xlim=(-0.05 * reach, 1.07 * reach),
            ylim=(len(methods) - 0.4, -0.6),
            xlabel="Parameter error",
        )
        panel.set_yticks(range(len(methods)), [short(method) if panel is axes[0, 0] else "" for method in methods])
        panel.tick_params(axis="y", length=0)
        panel.locator_params(axis="x", nbins=4)
    return figure


def generalisation_figure(predictions: pd.DataFrame, cast: Cast) -> Figure | None:
    """Solid for fresh examples, dotted for the cell's own."""
    predictions = _in_cast(predictions.dropna(subset="loss"), cast)
    if predictions.empty:
        return None
    problems = dict(list(predictions.groupby("problem")))
    figure, axes = grid(2, len(problems), 2.3, 1.9)
    for (above, below), (problem, rows) in zip(axes.T, problems.items(), strict=True):
        for method, line in rows.groupby("method"):
            look, octave = cast.looks[method], np.log2(line["n"].astype(float))
            for prefix, style in (("", {}), ("seen_", {"linestyle": ":", "mfc": "white", "lw": 1, "zorder": 1.9})):
                above.plot(
                    octave, decades(line[f"{prefix}loss"], 1e-12), color=look.colour, marker=look.marker, **style
                )
                below.plot(octave, line[f"{prefix}error"].astype(float), color=look.colour, marker=look.marker, **style)
        above.set(title=short(problem, 20), ylabel="Median loss")
        label_decades(above.yaxis)
        for panel in (above, below):
            label_sizes(panel, rows["n"])
        if rows["error"].notna().any():
            below.axhline(rows["blind"].mean(), color=INK, lw=0.9, linestyle=(0, (4, 2)), zorder=1)
            below.set(xlabel="N", ylabel="Parameter error", ylim=(0, None))
        else:
            above.set_xlabel("N")
            below.set_axis_off()
    add_legend(figure, cast, predictions["method"])
    return figure


def _in_cast(frame: pd.DataFrame, cast: Cast) -> pd.DataFrame:
    return frame[frame["problem"].isin(cast.problems) & frame["method"].isin(cast.looks)]
