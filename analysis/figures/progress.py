"""Figures of the course of the optimisation: the loss and the estimates at each step, and the change of the weights."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from analysis.figures import layout, scales
from analysis.figures.palette import MethodStyle, Styles
from analysis.figures.style import MAX_PARAMETERS, SECONDARY_LINE, short
from analysis.schema import CELL_KEY
from analysis.statistics.coverage import in_order


def curves_of_one_seed(curves: pd.DataFrame, cells: pd.DataFrame) -> pd.DataFrame:
    """Return these cells' curves and `parameters`, for each problem's lowest seed that the most methods have."""
    counts = cells.groupby(["problem", "seed"], as_index=False).size()
    seeds = counts.sort_values(["size", "seed"], ascending=[False, True]).drop_duplicates("problem")
    chosen = cells.merge(seeds[["problem", "seed"]])[[*CELL_KEY, "parameters"]]
    curves = curves.astype({"problem": str, "method": str, "n": "int64", "seed": "int64"})
    return in_order(curves.merge(chosen, on=CELL_KEY), "step", "stage", "calls")


def learning_figure(curves: pd.DataFrame, styles: Styles) -> Figure:
    figure, panels = layout.problem_panels(curves)
    for panel, rows in panels:
        for method, curve in rows.groupby("method"):
            if curves["method"].nunique() <= 5:
                band = scales.log10(curve["step"], 1), scales.log10(curve["loss_q10"]), scales.log10(curve["loss_q90"])
                panel.fill_between(*band, color=styles[method].colour, alpha=0.1, linewidth=0)
            _draw_curve(panel, curve, scales.log10(curve["loss_median"]), styles[method])
        _label(panel, rows, "Median loss")
        scales.label_log10(panel.yaxis)
    layout.add_legend(figure, styles, curves["method"])
    return figure


def estimates_figure(curves: pd.DataFrame, styles: Styles, examples: pd.DataFrame) -> Figure | None:
    """Draw the estimates of each problem's first example, with a panel for each parameter."""
    curves = curves[[estimates is not None and len(estimates) > 0 for estimates in curves["estimates"]]]
    if curves.empty:
        return None
    parameters = [
        (rows, index, name)
        for _, rows in curves.groupby("problem")
        for index, name in enumerate(rows["parameters"].iloc[0][:MAX_PARAMETERS])
    ]
    firsts = examples[examples["example"] == 0].dropna(subset="truth")
    truths = {(row.problem, row.seed): row.truth for row in firsts.itertuples()}
    figure, panels = layout.wrapped_panels(len(parameters), 2.5, 1.9)
    for panel, (rows, index, name) in zip(panels, parameters, strict=True):
        for method, curve in rows.groupby("method"):
            values = np.array([estimates[0][index] for estimates in curve["estimates"]], dtype=float)
            _draw_curve(panel, curve, np.where(np.abs(values) < 1e100, values, np.nan), styles[method])
        if (truth := truths.get((rows["problem"].iloc[0], rows["seed"].iloc[0]))) is not None:
            panel.axhline(truth[index], color="black", lw=0.8, linestyle=(0, (5, 3)), zorder=1)
        _crop_outliers(panel)
        _label(panel, rows, short(name, 18))
        panel.locator_params(axis="y", nbins=5)
    layout.add_legend(figure, styles, curves["method"])
    return figure


def weight_figure(cells: pd.DataFrame, styles: Styles) -> Figure | None:
    """Draw the change of each layer's weights as a solid line, and that of its biases as a dotted one."""
    key = ["problem", "method", "bias", "n", "layer"]
    changes = pd.DataFrame(_layer_changes(cells), columns=[*key, "change"])
    if changes.empty:
        return None
    figure, panels = layout.problem_panels(changes.groupby(key, as_index=False)["change"].mean())
    for panel, rows in panels:
        for (method, bias), layers in rows.groupby(["method", "bias"]):
            panel.plot(layers["layer"], layers["change"], **styles[method].line, **(SECONDARY_LINE if bias else {}))
        panel.set(
            title=layout.title(rows, with_size=True), xlabel="Layer, from the input", ylabel="Mean absolute change"
        )
        panel.update_datalim([(1, 0)])
        panel.autoscale_view()
        panel.xaxis.set_major_locator(MaxNLocator(9, integer=True, min_n_ticks=1))
        panel.locator_params(axis="y", nbins=5)
    layout.add_legend(figure, styles, changes["method"])
    return figure


def _layer_changes(cells: pd.DataFrame) -> Iterator[tuple[str, str, bool, int, int, float]]:
    for cell in cells.dropna(subset="weight_change").itertuples():
        depths: dict[str, int] = {}
        for entry in cell.weight_change:
            layer = entry["name"].removesuffix(".weight").removesuffix(".bias")
            depth = depths.setdefault(layer, len(depths) + 1)
            yield cell.problem, cell.method, entry["name"].endswith(".bias"), cell.n, depth, entry["change"]


def _draw_curve(panel: Axes, curve: pd.DataFrame, values: np.ndarray, style: MethodStyle) -> None:
    """Draw a line that is solid during the fit and dotted during refinement, with the method's marker at its end."""
    steps, fitted = scales.log10(curve["step"], 1), int((curve["stage"] == "fit").sum())
    panel.plot(steps[:fitted], values[:fitted], color=style.colour, lw=1.2)
    rest = slice(max(fitted - 1, 0), None)
    panel.plot(steps[rest], values[rest], ":", markevery=[-1], **style.line)


def _crop_outliers(panel: Axes) -> None:
    """Limit the y axis to most of the points. A line search can go far away for one step, and flatten every line."""
    lines = [np.asarray(line.get_ydata(), dtype=float) for line in panel.lines]
    values = np.concatenate(lines)
    if np.isfinite(values).sum() > 10:
        ends = [line[-1] for line in lines if len(line)]
        panel.set_ylim(scales.padded_range(np.array([*np.nanquantile(values, [0.02, 0.98]), *ends, values[0]])))


def _label(panel: Axes, rows: pd.DataFrame, ylabel: str) -> None:
    title, seed = layout.title(rows, 16, with_size=True), rows["seed"].iloc[0]
    panel.set(title=f"{title}, seed {seed}" if seed else title, xlabel="Step", ylabel=ylabel)
    scales.label_log10(panel.xaxis)
