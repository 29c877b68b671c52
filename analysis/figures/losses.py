"""Figures of where the loss stays high: at which N, and at which true parameters."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from analysis.figures.progress import LOSS_FLOOR, MOST_PARAMETERS
from analysis.figures.standings import STAGE_TITLES
from analysis.figures.style import Cast, Look, add_legend, decades, grid, label_decades, label_sizes, short, wrapped
from analysis.results import Results
from analysis.schema import CELL_KEY
from analysis.statistics.comparison import STAGES
from analysis.statistics.coverage import in_order

SPAN = 1000
"""Of a panel's means. Methods that reach zero would otherwise flatten all the others."""
_BINS = 8
_MOST_DOTS = 1200
"""In one panel."""


def size_figure(examples: pd.DataFrame, cast: Cast) -> Figure | None:
    """The mean loss against N, on the problems that have several sizes. `examples` is a frame of `losses`."""
    examples = examples[examples["problem"].isin(cast.problems) & examples["method"].isin(cast.looks)]
    means = examples.groupby(["problem", "method", "n"], as_index=False)[list(STAGES.values())].mean()
    means = means[means.groupby("problem")["n"].transform("nunique") > 1]
    if means.empty:
        return None
    figure, axes = grid(2, means["problem"].nunique(), 2.15, 2.0)
    for column, (problem, rows) in zip(axes.T, means.groupby("problem"), strict=True):
        for panel, (stage, loss) in zip(column, STAGES.items(), strict=True):
            for method, line in rows.groupby("method"):
                _line(panel, np.log2(line["n"]), line[loss], _floor(rows[loss]), cast.looks[method])
            panel.set_ylabel(f"Mean loss {STAGE_TITLES[stage]}" if panel in axes[:, 0] else "")
            label_sizes(panel, rows["n"])
            label_decades(panel.yaxis)
        column[0].set_title(short(problem, 20))
        column[1].set_xlabel("N")
    add_legend(figure, cast, means["method"])
    return figure


def truth_figure(results: Results, cells: pd.DataFrame, cast: Cast) -> Figure | None:
    """The losses of these cells against each true parameter, on problems that have few."""
    cells = cells.loc[cells["parameters"].map(len) <= MOST_PARAMETERS, [*CELL_KEY, "parameters"]]
    examples = results.examples.dropna(subset="truth")[[*CELL_KEY, "example", "truth", *STAGES.values()]]
    examples = in_order(examples, "example").merge(cells)
    subjects = [
        (rows, index, name)
        for _, rows in examples.groupby("problem")
        for index, name in enumerate(rows["parameters"].iloc[0])
        if len({truth[index] for truth in rows["truth"]}) > 1
    ]
    if not subjects:
        return None
    figure, axes = wrapped(len(subjects), 2.5, 2.0)
    for panel, (rows, index, name) in zip(axes, subjects, strict=True):
        rows = rows.assign(true=np.stack(rows["truth"])[:, index])
        _against_truth(panel, rows, cast)
        first = rows.iloc[0]
        panel.set(
            title=f"{short(first['problem'], 16)}, N={first['n']}", xlabel=f"True {short(name, 18)}", ylabel="Loss"
        )
        panel.locator_params(axis="x", nbins=5)
        label_decades(panel.yaxis)
    add_legend(figure, cast, examples["method"])
    return figure


def _against_truth(panel: Axes, rows: pd.DataFrame, cast: Cast) -> None:
    stages = list(STAGES.values())
    rows = rows.assign(part=np.ceil(rows["true"].rank(method="max", pct=True) * _BINS))
    rows[stages] = rows[stages].astype(float).fillna(np.inf)
    means = rows.groupby(["method", "part"])[["true", *stages]].mean()
    floor = _floor(means[stages])
    for method, own in rows.groupby("method"):
        look, line, dots = cast.looks[method], means.loc[method], own.head(_MOST_DOTS // rows["method"].nunique())
        panel.plot(dots["true"], decades(dots["loss"], floor), ".", color=look.colour, ms=2.5, mew=0, alpha=0.35)
        panel.plot(line["true"], decades(line["fit_loss"], floor), ":", color=look.colour, lw=1, zorder=3)
        _line(panel, line["true"], line["loss"], floor, look)


def _floor(means: ArrayLike) -> float:
    values = np.asarray(means, dtype=float)
    return max(values.max(initial=0, where=np.isfinite(values)) / SPAN, LOSS_FLOOR)


def _line(panel: Axes, x: pd.Series, means: pd.Series, floor: float, look: Look) -> None:
    """What lies below the floor is drawn on it, with a hollow marker."""
    y, low = decades(means, floor), (means < floor).to_numpy()
    size = 7 if look.marker == "*" else 4
    panel.plot(x, y, color=look.colour, marker=look.marker, markevery=list(~low), ms=size, mew=0.7, lw=1.2, zorder=4)
    panel.plot(x[low], y[low], look.marker, color=look.colour, mfc="white", ms=size, mew=0.7, zorder=4)
