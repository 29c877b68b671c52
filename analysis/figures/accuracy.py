"""Figures of how near the answers are to the truth."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from analysis.figures import layout, scales
from analysis.figures.palette import Styles
from analysis.figures.style import DASHED, INK, SECONDARY_LINE, short

_AXIS_LIMIT = 0.6
"""The axis of errors ends here, unless the start's error needs more, so that a diverged fit does not flatten it."""


def error_figure(errors: pd.DataFrame, styles: Styles) -> Figure:
    """Draw each method's `parameter_error` over all sizes, before and after refinement, beside the start's."""
    methods = [method for method in styles if method in set(errors["method"])]
    figure, axes = layout.panel_grid(1, errors["problem"].nunique(), 1.7, 0.2 * len(methods) + 0.3)
    figure.set_figwidth(figure.get_figwidth() + 1.2)
    for panel, (problem, rows) in zip(axes[0], errors.groupby("problem"), strict=True):
        limit = min(max(rows["error"].max(), rows["blind"].max(), 1e-9), max(_AXIS_LIMIT, 1.5 * rows["blind"].max()))
        for method, stages in rows.groupby("method"):
            fit, final = stages.set_index("stage").loc[["fit", "final"], "error"].clip(upper=limit)
            y, colour = methods.index(method), styles[method].colour
            panel.plot([fit, final], [y, y], color=colour, lw=1)
            panel.plot(fit, y, "o", color=colour, mfc="white", ms=5)
            panel.plot(final, y, ">" if stages["error"].iloc[-1] > limit else "o", color=colour, ms=5.5)
        panel.axvline(rows["blind"].mean(), color=INK, lw=0.9, linestyle=DASHED, zorder=1)
        panel.set(title=short(problem, 18), xlabel="Parameter error")
        panel.set(xlim=(-0.05 * limit, 1.07 * limit), ylim=(len(methods) - 0.4, -0.6))
        panel.set_yticks(range(len(methods)), [short(method) if panel is axes[0, 0] else "" for method in methods])
        panel.tick_params(axis="y", length=0)
        panel.locator_params(axis="x", nbins=4)
    return figure


def generalisation_figure(scores: pd.DataFrame, styles: Styles) -> Figure:
    """Draw the `generalisation` scores against N, solid for fresh examples and dotted for the cell's own."""
    figure, columns = layout.problem_columns(scores, 2.3, 1.9)
    for (above, below), rows in columns:
        for method, line in rows.groupby("method"):
            log_n = np.log2(line["n"].astype(float))
            for prefix, style in (("", styles[method].line), ("seen_", styles[method].line | SECONDARY_LINE)):
                above.plot(log_n, scales.log10(line[f"{prefix}loss"]), **style)
                below.plot(log_n, line[f"{prefix}error"].astype(float), **style)
        above.set(title=layout.title(rows), ylabel="Median loss")
        scales.label_log10(above.yaxis)
        for panel in (above, below):
            scales.label_sizes(panel, rows["n"])
        if rows["error"].notna().any():
            below.axhline(rows["blind"].mean(), color=INK, lw=0.9, linestyle=DASHED, zorder=1)
            below.set(xlabel="N", ylabel="Parameter error", ylim=(0, None))
        else:
            above.set_xlabel("N")
            below.set_axis_off()
    layout.add_legend(figure, styles, scores["method"])
    return figure
