"""Figures of the losses: against N, against the true parameters, and as distributions."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from analysis.figures import layout, scales
from analysis.figures.palette import MethodStyle, Styles
from analysis.figures.style import STAGE_TITLES, short
from analysis.schema import CELL_KEY
from analysis.statistics.averages import SIZE_KEY
from analysis.statistics.comparison import STAGES
from analysis.statistics.coverage import in_order

DYNAMIC_RANGE = 1000
"""The means in a panel span this factor at most. Methods that reach zero would otherwise flatten all the others."""
_LOSSES = list(STAGES.values())
_BINS = 8
_MAX_DOTS_PER_PANEL = 1200
_MAX_STEPS_PER_LINE = 400


def size_figure(examples: pd.DataFrame, styles: Styles) -> Figure | None:
    """Draw the mean of `example_losses` against N, on the problems that have several sizes."""
    means = examples.groupby(SIZE_KEY, as_index=False)[_LOSSES].mean()
    means = means[means.groupby("problem")["n"].transform("nunique") > 1]
    if means.empty:
        return None
    figure, columns = layout.problem_columns(means)
    for index, (panels, rows) in enumerate(columns):
        for panel, (stage, loss) in zip(panels, STAGES.items(), strict=True):
            for method, line in rows.groupby("method"):
                _draw_means(panel, np.log2(line["n"]), line[loss], _floor(rows[loss]), styles[method])
            panel.set_ylabel(f"Mean loss {STAGE_TITLES[stage]}" if index == 0 else "")
            scales.label_sizes(panel, rows["n"])
            scales.label_log10(panel.yaxis)
        panels[0].set_title(layout.title(rows))
        panels[1].set_xlabel("N")
    layout.add_legend(figure, styles, means["method"])
    return figure


def truth_figure(cells: pd.DataFrame, styles: Styles, examples: pd.DataFrame) -> Figure | None:
    """Draw the losses of these cells against each true parameter that varies."""
    examples = examples.dropna(subset="truth")[[*CELL_KEY, "example", "truth", *_LOSSES]]
    examples = in_order(examples, "example").merge(cells[[*CELL_KEY, "parameters"]])
    parameters = [
        (name, rows.assign(truth=values))
        for _, rows in examples.groupby("problem")
        for name, values in zip(rows["parameters"].iloc[0], np.stack(rows["truth"]).T, strict=True)
        if len(set(values)) > 1
    ]
    if not parameters:
        return None
    figure, panels = layout.wrapped_panels(len(parameters), 2.5, 2.0)
    for panel, (name, rows) in zip(panels, parameters, strict=True):
        _draw_against_truth(panel, rows, styles)
        panel.set(title=layout.title(rows, 16, with_size=True), xlabel=f"True {short(name, 18)}", ylabel="Loss")
        panel.locator_params(axis="x", nbins=5)
        scales.label_log10(panel.yaxis)
    layout.add_legend(figure, styles, examples["method"])
    return figure


def distribution_figure(examples: pd.DataFrame, styles: Styles) -> Figure:
    """Draw the empirical distribution function of `example_losses`, for one size of each problem."""
    figure, columns = layout.problem_columns(examples)
    for index, (panels, rows) in enumerate(columns):
        low, high = scales.padded_range(scales.log10(rows[_LOSSES]))
        for panel, (stage, loss) in zip(panels, STAGES.items(), strict=True):
            for order, (method, own) in enumerate(rows.groupby("method")):
                values, style = np.sort(scales.log10(own[loss])), styles[method]
                # Diverged examples sort last and are not drawn, so their method's line ends short of 100%.
                count = int(np.isfinite(values).sum())
                kept = np.unique(np.linspace(0, count - 1, min(count, _MAX_STEPS_PER_LINE)).astype(int))
                x, y = np.array([low, *values[kept], high]), np.array([0, *(kept + 1), count]) / len(values)
                panel.step(x, y, where="post", color=style.colour)
                marked = low + (high - low) * (order + 1.5) / (len(styles) + 2)
                panel.plot(marked, y[np.searchsorted(x, marked, "right") - 1], linestyle="", **style.line)
            panel.set(xlim=(low, high), xlabel=f"Loss {STAGE_TITLES[stage]}")
            panel.set_ylabel("Examples at or below" if index == 0 else "")
            panel.tick_params(labelleft=index == 0)
            scales.label_log10(panel.xaxis)
            scales.label_percent(panel)
        panels[0].set_title(layout.title(rows, 14, with_size=True))
    layout.add_legend(figure, styles, examples["method"])
    return figure


def _draw_against_truth(panel: Axes, rows: pd.DataFrame, styles: Styles) -> None:
    rows = rows.assign(bin=np.ceil(rows["truth"].rank(method="max", pct=True) * _BINS))
    rows[_LOSSES] = rows[_LOSSES].astype(float).fillna(np.inf)
    means = rows.groupby(["method", "bin"])[["truth", *_LOSSES]].mean()
    floor, max_dots = _floor(means[_LOSSES]), _MAX_DOTS_PER_PANEL // rows["method"].nunique()
    for method, own in rows.groupby("method"):
        style, line, dots = styles[method], means.loc[method], own.head(max_dots)
        panel.plot(dots["truth"], scales.log10(dots["loss"], floor), ".", color=style.colour, ms=2.5, mew=0, alpha=0.35)
        panel.plot(line["truth"], scales.log10(line["fit_loss"], floor), ":", color=style.colour, lw=1, zorder=3)
        _draw_means(panel, line["truth"], line["loss"], floor, style)


def _floor(means: ArrayLike) -> float:
    values = np.asarray(means, dtype=float)
    return max(values.max(initial=0, where=np.isfinite(values)) / DYNAMIC_RANGE, scales.LOSS_FLOOR)


def _draw_means(panel: Axes, x: pd.Series, means: pd.Series, floor: float, style: MethodStyle) -> None:
    """Draw a line of mean losses. A mean below the floor is drawn on it, with a hollow marker."""
    y, clipped = scales.log10(means, floor), (means < floor).to_numpy()
    markers = style.line | {"ms": style.marker_size(4, star_size=7), "mew": 0.7, "zorder": 4}
    panel.plot(x, y, markevery=list(~clipped), lw=1.2, **markers)
    panel.plot(x[clipped], y[clipped], linestyle="", mfc="white", **markers)
