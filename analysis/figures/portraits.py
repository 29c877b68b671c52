"""The figure of each problem: what one example observes, and the loss that a solver must descend."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from analysis.figures import layout, scales
from analysis.figures.style import INK, short

_GREYS = (INK, "#999999", "#5f7f99")
_MARKERS = {"start": ("o", 6), "best": ("*", 11)}
_LINES: dict[str, dict[str, Any]] = {
    "start": {"color": "#999999", "lw": 1, "linestyle": (0, (3, 2))},
    "truth": {"color": "#b9cfe0", "lw": 3.5},
    "fit": {"color": "#D55E00", "lw": 1},
}


def portrait_figure(portraits: pd.DataFrame, examples: pd.DataFrame) -> Figure:
    """Draw rows of `Results.portraits`, which `analysis.schema` describes."""
    portraits = portraits.fillna({"name": "", "x_label": "", "y_label": ""})
    figure, columns = layout.problem_columns(portraits.sort_values(["panel", "kind", "name", "x", "y"]), 2.45)
    handles: dict[str, Any] = {}  # a label may have several: the start is a dot in a landscape, and a line in a profile
    for (above, below), rows in columns:
        above.set_title(layout.title(rows, 22))
        target, landscape, profile = (rows[rows["panel"] == name] for name in ("target", "landscape", "profile"))
        _label_or_hide(above, target)
        _label_or_hide(below, profile if len(profile) else landscape)
        _draw_target(above, target)
        if len(profile):
            _draw_profile(below, profile, _best_fit(examples, rows["problem"].iloc[0]))
        elif len(landscape):
            _draw_landscape(below, landscape)
        named = [(line.get_gid(), line) for line in (*above.lines, *below.lines) if line.get_gid()]
        for label, line in (*_mark_points(below, rows).items(), *named):
            handles[label] = (*handles.get(label, ()), line)
    if handles:
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=min(len(handles), 2 * len(columns)))
    return figure


def _label_or_hide(panel: Axes, rows: pd.DataFrame) -> None:
    if rows.empty:
        panel.set_axis_off()
        return
    panel.grid(False)
    panel.locator_params(nbins=4)
    panel.set(xlabel=short(rows["x_label"].iloc[0]), ylabel=short(rows["y_label"].iloc[0]))


def _draw_target(panel: Axes, rows: pd.DataFrame) -> None:
    if len(images := rows[rows["kind"] == "image"]):
        image = images[images["name"] == images["name"].iloc[0]]
        values = image.pivot_table(index="y", columns="x", values="value", dropna=False)
        limit = np.nanmax(np.abs(values.to_numpy()), initial=1e-300)
        signed = (image["value"] < 0).any()
        colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if signed else {"cmap": "magma"}
        mesh = panel.pcolormesh(values.columns, values.index, values, rasterized=True, **colours)
        panel.set_aspect("equal", anchor="N")
        _colour_bar(panel, mesh, image["name"].iloc[0]).set_major_locator(MaxNLocator(4))
    lines = list(rows[rows["kind"] == "line"].groupby("name"))[: len(_GREYS)]
    for (name, line), colour in zip(reversed(lines), _GREYS, strict=False):
        panel.plot(line["x"], line["value"], color=colour, lw=1, label=f" {short(name)}")
    if len(lines) > 1:
        panel.legend(fontsize=7.5, handlelength=1, frameon=True, edgecolor="none")
    points = rows[rows["kind"] == "points"]
    for name, path in rows[rows["kind"] == "path"].groupby("name"):
        path, role = path.sort_values("value"), name.partition(" ")[0]
        style = _LINES["start" if role == "start" else "fit"]
        panel.plot(path["x"], path["y"], marker="o", ms=3, gid=f"{role}'s path", **style)
    if len(points):
        panel.plot(points["x"], points["y"], "o", color=INK, ms=6)
        for point in points.head(12).itertuples():
            panel.annotate(short(point.name), (point.x, point.y), (0, 7), textcoords="offset points", ha="center")
        panel.update_datalim([(0, 0)])  # a lone point says nothing without the origin
        panel.grid(True)
        panel.margins(0.25)
        if rows["kind"].isin(["points", "path"]).all():
            panel.set_aspect("equal", adjustable="datalim")


def _best_fit(examples: pd.DataFrame, problem: str) -> np.ndarray | None:
    """Return the point with the lowest loss that any method found for the pictured example."""
    own = examples[(examples["problem"] == problem) & (examples["seed"] == 0) & (examples["example"] == 0)]
    return own.sort_values(["loss", "method", "n"])["x"].iloc[0] if len(own) else None


def _draw_profile(panel: Axes, rows: pd.DataFrame, best: np.ndarray | None) -> None:
    """Draw the start, the truth and the best fit against the index of the parameter."""
    lines = rows.pivot_table(index="x", columns="name", values="value", dropna=False)
    if best is not None and len(best) == len(lines):
        lines["fit"] = best
    if lines["low"].nunique() > 1 or lines["high"].nunique() > 1:
        lines = lines.sub(lines["low"], axis=0).div(lines["high"] - lines["low"], axis=0)
        panel.set_ylabel("share of its range")
    for name, style in _LINES.items():
        if name in lines:
            panel.plot(lines.index, lines[name], drawstyle="steps-mid", gid=name, **style)
    if (lines.index % 1 == 0).all():
        panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    low, high = lines["low"].iloc[0], lines["high"].iloc[0]
    panel.set_ylim(low - (high - low) / 20, high + (high - low) / 20)


def _draw_landscape(panel: Axes, rows: pd.DataFrame) -> None:
    if (rows["kind"] == "line").all():
        panel.plot(rows["x"], rows["value"], color="#3b528b", lw=0.8)
        return
    values = rows.pivot_table(index="y", columns="x", values="value", dropna=False)
    logs = scales.log10(values)
    # A grid point that happens to hit the minimum would otherwise take up most of the colours.
    low = np.nanquantile(logs, 0.002) if np.isfinite(logs).any() else None
    mesh = panel.pcolormesh(values.columns, values.index, logs, cmap="viridis", vmin=low, rasterized=True)
    scales.label_log10(_colour_bar(panel, mesh, "loss"))


def _colour_bar(panel: Axes, mesh: QuadMesh, title: str) -> Axis:
    bar = panel.figure.colorbar(mesh, cax=panel.inset_axes((1.03, 0, 0.045, 1)))
    bar.set_label(short(title), labelpad=2)
    return bar.ax.yaxis


def _mark_points(panel: Axes, rows: pd.DataFrame) -> dict[str, Line2D]:
    marks = {}
    line = rows[(rows["panel"] == "landscape") & (rows["kind"] == "line")]
    for point in rows[rows["panel"].isin(_MARKERS)].itertuples():
        y = np.interp(point.x, line["x"], line["value"]) if len(line) else point.y
        marker, size = _MARKERS[point.panel]
        (marks[point.panel],) = panel.plot(point.x, y, marker, ms=size, mfc="white", mec=INK, mew=0.8, clip_on=False)
    return marks
