"""The figure of `jpobench solve --plot`: data, fit and residuals of the best, a typical and the worst example."""

from io import BytesIO

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from analysis.figures.style import DPI, INK, short, styled
from methods.fitting.data import weight_diagonal
from methods.fitting.request import Solution
from methods.machinery.meter import to_numpy

FIT_COLOUR = "#D55E00"
FEWEST_FOR_A_LINE = 12
"""With fewer values than this, a target is drawn as separate points, since it is unlikely to be a curve."""


def draw_fits(solution: Solution, labels: list[str] | None, file_format: str) -> bytes:
    with styled():
        content = BytesIO()
        figure_of(solution, labels).savefig(content, format=file_format, dpi=DPI, facecolor="white")
    return content.getvalue()


def figure_of(solution: Solution, labels: list[str] | None) -> Figure:
    request, outcome, model = solution.request, solution.outcome, solution.request.model
    ranked = request.rows[np.argsort(outcome.loss[request.rows], kind="stable")]
    roles = {ranked[len(ranked) // 2]: "Typical", ranked[-1]: "Worst", ranked[0]: "Best"}
    rows = ranked[np.isin(ranked, list(roles))]
    data = request.dataset.data(rows).with_precision(model.dtype, model.input_dtype)
    with torch.no_grad():
        outputs = model(data.target.new_tensor(outcome.x[rows]), data.context)
    targets = data.target
    if data.weight is not None:  # a sample that is left out is not drawn
        targets = torch.where(weight_diagonal(data.weight, targets) == 0, torch.nan, targets)

    figure = Figure(figsize=(max(3.5 * len(rows), 4.6), 4.2), layout="constrained")
    panels = figure.subplots(2, len(rows), sharex=True, squeeze=False, height_ratios=[2.2, 1])
    for row, target, output, (upper, lower) in zip(rows, targets, outputs, panels.T, strict=True):
        name = f"example {row}" if labels is None else short(labels[row])
        upper.set_title(f"{roles[row]}: {name}\nloss {outcome.loss[row]:.3g}, {outcome.status[row]}")
        _draw(upper, lower, to_numpy(target).ravel(), to_numpy(output).ravel())
    panels[0, 0].set_ylabel("value")
    panels[1, 0].set_ylabel("data \N{MINUS SIGN} fit")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def _draw(upper: Axes, lower: Axes, target: np.ndarray, output: np.ndarray) -> None:
    few = len(target) < FEWEST_FOR_A_LINE
    size = 5 if few else 2
    upper.plot(target, "o", color=INK, markersize=size, markeredgewidth=0, label="data")
    upper.plot(output, "x" if few else "-", color=FIT_COLOUR, markersize=9, linewidth=1, label="fit")
    lower.axhline(0, color=FIT_COLOUR, linewidth=1)
    if output.shape == target.shape:  # a problem with a loss of its own may compare unlike things
        lower.plot(target - output, "o", color=INK, markersize=size, markeredgewidth=0)
    lower.set_xlabel("position in the target")
    lower.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    if few:
        lower.set_xlim(-0.5, len(target) - 0.5)
