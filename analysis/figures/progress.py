"""Figures of how the methods got there, each at the largest size that all of them finished."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from analysis.figures.standings import STAGE_TITLES
from analysis.figures.style import (
    Cast,
    Look,
    add_legend,
    decades,
    grid,
    label_decades,
    label_percent,
    panels,
    short,
    wrapped,
)
from analysis.results import Results
from analysis.schema import CELL_KEY
from analysis.statistics.comparison import STAGES
from analysis.statistics.coverage import finished, in_order

LOSS_FLOOR = 1e-12
MOST_PARAMETERS = 4
_MOST_POINTS = 400


def showcase(results: Results, cast: Cast) -> pd.DataFrame:
    """The finished cells of each problem at one size: the largest that the most methods have."""
    cells = finished(results)
    cells = cells[cells["problem"].isin(cast.problems) & cells["method"].isin(cast.looks)]
    counts = cells.groupby(["problem", "n"], as_index=False)["method"].nunique()
    sizes = counts.sort_values(["method", "n"]).drop_duplicates("problem", keep="last")
    return cells.merge(sizes[["problem", "n"]], on=["problem", "n"])


def first_curves(results: Results, cells: pd.DataFrame) -> pd.DataFrame:
    """The curves of one seed per problem, the lowest that the most methods have, with parameter names."""
    counts = cells.groupby(["problem", "seed"], as_index=False).size()
    seeds = counts.sort_values(["size", "seed"], ascending=[False, True]).drop_duplicates("problem")
    chosen = cells.merge(seeds[["problem", "seed"]], on=["problem", "seed"])
    curves = results.curves.astype({"problem": str, "method": str, "n": "int64", "seed": "int64"})
    return in_order(curves.merge(chosen[[*CELL_KEY, "parameters"]], on=CELL_KEY), "step", "stage", "calls")


def learning_figure(curves: pd.DataFrame, cast: Cast) -> Figure | None:
    if curves.empty:
        return None
    figure, axes = panels(sorted(set(curves["problem"])))
    for (problem, method), curve in curves.groupby(["problem", "method"]):
        panel, look = axes[problem], cast.looks[method]
        steps = decades(curve["step"], 1)
        low, high = decades(curve["loss_q10"], LOSS_FLOOR), decades(curve["loss_q90"], LOSS_FLOOR)
        if curves["method"].nunique() <= 5:
            panel.fill_between(steps, low, high, color=look.colour, alpha=0.1, linewidth=0)
        _staged_line(panel, curve, decades(curve["loss_median"], LOSS_FLOOR), look)
        panel.set(title=_title(curve), xlabel="Step", ylabel="Median loss")
    for panel in axes.values():
        label_decades(panel.xaxis)
        label_decades(panel.yaxis)
    add_legend(figure, cast, curves["method"])
    return figure


def estimates_figure(curves: pd.DataFrame, results: Results, cast: Cast) -> Figure | None:
    """One panel for each parameter of each problem's example 0."""
    curves = curves[[estimates is not None and len(estimates) > 0 for estimates in curves["estimates"]]]
    if curves.empty:
        return None
    subjects = [
        (rows, index, name)
        for _, rows in curves.groupby("problem")
        for index, name in enumerate(rows["parameters"].iloc[0][:MOST_PARAMETERS])
    ]
    figure, axes = wrapped(len(subjects), 2.5, 1.9)
    firsts = results.examples[results.examples["example"] == 0]
    for panel, (rows, index, name) in zip(axes, subjects, strict=True):
        for method, curve in rows.groupby("method"):
            values = np.array([estimates[0][index] for estimates in curve["estimates"]], dtype=float)
            _staged_line(panel, curve, np.where(np.abs(values) < 1e100, values, np.nan), cast.looks[method])
        same = (firsts["problem"] == rows["problem"].iloc[0]) & (firsts["seed"] == rows["seed"].iloc[0])
        for truth in firsts.loc[same, "truth"].dropna().head(1):
            panel.axhline(truth[index], color="black", lw=0.8, linestyle=(0, (5, 3)), zorder=1)
        _ignore_excursions(panel)
        panel.set(title=_title(rows), xlabel="Step", ylabel=short(name, 18))
        panel.locator_params(axis="y", nbins=5)
        label_decades(panel.xaxis)
    add_legend(figure, cast, curves["method"])
    return figure


def distribution_figure(examples: pd.DataFrame, cells: pd.DataFrame, cast: Cast) -> Figure:
    """The share of examples at or under each loss. `examples` is a frame of `losses`."""
    examples = examples.merge(cells[CELL_KEY], on=CELL_KEY)
    problems = dict(list(examples.groupby("problem")))
    figure, axes = grid(2, len(problems), 2.15, 2.0)
    for column, (problem, rows) in enumerate(problems.items()):
        low, high = _span(decades(rows[list(STAGES.values())], LOSS_FLOOR).ravel())
        for panel, (stage, loss) in zip(axes[:, column], STAGES.items(), strict=True):
            for order, (method, own) in enumerate(rows.groupby("method")):
                values = np.sort(decades(own[loss], LOSS_FLOOR))
                # Diverged examples sort last and are not drawn, so their method's line ends short of 100%.
                count = int(np.isfinite(values).sum())
                kept = np.unique(np.linspace(0, count - 1, min(count, _MOST_POINTS)).astype(int))
                x = np.array([low, *values[kept], high])
                y = np.array([0, *(kept + 1), count]) / len(values)
                look = cast.looks[method]
                panel.step(x, y, where="post", color=look.colour)
                spot = low + (high - low) * (order + 1.5) / (len(cast.looks) + 2)
                panel.plot(spot, y[np.searchsorted(x, spot, "right") - 1], look.marker, color=look.colour)
            panel.set(xlim=(low, high), xlabel=f"Loss {STAGE_TITLES[stage]}")
            panel.set_ylabel("" if column else "Examples at or below")
            panel.tick_params(labelleft=column == 0)
            label_decades(panel.xaxis)
            label_percent(panel)
        axes[0, column].set_title(f"{short(problem, 14)}, N={rows['n'].iloc[0]}")
    add_legend(figure, cast, examples["method"])
    return figure


def weight_figure(cells: pd.DataFrame, cast: Cast) -> Figure | None:
    """Each layer's weights as a solid line, and its biases as a dotted one."""
    key = ["problem", "method", "bias", "n", "layer"]
    changes = pd.DataFrame(_layer_changes(cells), columns=[*key, "change"])
    if changes.empty:
        return None
    means = changes.groupby(key, as_index=False)["change"].mean()
    figure, axes = panels(sorted(set(means["problem"])))
    for (problem, method, bias), layers in means.groupby(key[:3]):
        look, panel = cast.looks[method], axes[problem]
        line: dict[str, Any] = {"linestyle": ":", "mfc": "white", "lw": 1, "zorder": 1.9} if bias else {}
        panel.plot(layers["layer"], layers["change"], color=look.colour, marker=look.marker, **line)
        panel.set_title(f"{short(problem, 20)}, N={layers['n'].iloc[0]}")
    for panel in axes.values():
        panel.set(xlabel="Layer, from the input", ylabel="Mean absolute change")
        panel.update_datalim([(1, 0)])
        panel.autoscale_view()
        panel.xaxis.set_major_locator(MaxNLocator(9, integer=True, min_n_ticks=1))
        panel.locator_params(axis="y", nbins=5)
    add_legend(figure, cast, means["method"])
    return figure


def _layer_changes(cells: pd.DataFrame) -> Iterator[tuple[str, str, bool, int, int, float]]:
    for cell in cells.dropna(subset="weight_change").itertuples():
        places: dict[str, int] = {}
        for entry in cell.weight_change:
            layer = entry["name"].removesuffix(".weight").removesuffix(".bias")
            place = places.setdefault(layer, len(places) + 1)
            yield cell.problem, cell.method, entry["name"].endswith(".bias"), cell.n, place, entry["change"]


def _staged_line(panel: Axes, curve: pd.DataFrame, values: np.ndarray, look: Look) -> None:
    """Solid through the fit and dotted through the refinement, with the method's marker at the end."""
    steps, fitted = decades(curve["step"], 1), int((curve["stage"] == "fit").sum())
    panel.plot(steps[:fitted], values[:fitted], color=look.colour, lw=1.2)
    rest = slice(max(fitted - 1, 0), None)
    panel.plot(steps[rest], values[rest], ":", color=look.colour, marker=look.marker, markevery=[-1])


def _ignore_excursions(panel: Axes) -> None:
    """A line search can leap far away for a step, which would flatten every line."""
    lines = [np.asarray(line.get_ydata(), dtype=float) for line in panel.lines]
    values = np.concatenate(lines)
    if np.isfinite(values).sum() > 10:
        ends = [value for line in lines for value in line[-1:]]
        low, high = _span(np.array([*np.nanquantile(values, [0.02, 0.98]), *ends, values[0]]))
        panel.set_ylim(low, high)


def _span(values: np.ndarray) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    margin = 0.06 * (high - low) if high - low > 1e-9 * abs(high) else max(0.5, 0.06 * abs(high))
    return low - margin, high + margin


def _title(curve: pd.DataFrame) -> str:
    first = curve.iloc[0]
    return f"{short(first['problem'], 16)}, N={first['n']}" + f", seed {first['seed']}" * bool(first["seed"])
