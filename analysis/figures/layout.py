"""Grids of panels, and the legend below them. Sizes are in inches, and are those of one panel."""

import math
from collections.abc import Iterable
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from analysis.figures.palette import Styles
from analysis.figures.style import short


def panel_grid(rows: int, columns: int, width: float, height: float) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(max(columns * width + 0.4, 4.6), rows * height + 0.55), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def wrapped_panels(count: int, width: float, height: float, max_columns: int = 4) -> tuple[Figure, list[Axes]]:
    """Make `count` panels in as few rows as possible, with the rows about equally long."""
    rows = math.ceil(count / max_columns)
    figure, axes = panel_grid(rows, math.ceil(count / rows), width, height)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def problem_panels(frame: pd.DataFrame, width: float = 2.9, height: float = 2.3) -> tuple[Figure, list[tuple]]:
    """Make a panel for each problem. Return the figure, and each panel with its problem's rows of the frame."""
    groups = [rows for _, rows in frame.groupby("problem")]
    figure, panels = wrapped_panels(len(groups), width, height, max_columns=3)
    return figure, list(zip(panels, groups, strict=True))


def problem_columns(frame: pd.DataFrame, width: float = 2.15, height: float = 2.0) -> tuple[Figure, list[tuple]]:
    """Make two panels for each problem, one above the other. Return the figure, and each pair with its rows."""
    groups = [rows for _, rows in frame.groupby("problem")]
    figure, axes = panel_grid(2, len(groups), width, height)
    return figure, list(zip(axes.T, groups, strict=True))


def title(rows: pd.DataFrame, max_length: int = 20, with_size: bool = False) -> str:
    """Return the title for a panel that shows these rows of one problem."""
    problem = short(rows["problem"].iloc[0], max_length)
    return f"{problem}, N={rows['n'].iloc[0]}" if with_size else problem


def add_legend(figure: Figure, styles: Styles, drawn: Iterable[str], linestyle: Literal["-", ""] = "-") -> None:
    """Add a legend of the methods that are drawn, in the order of `styles`, and make the figure taller for it."""
    drawn = set(drawn)
    methods = [method for method in styles if method in drawn]
    handles = [Line2D([], [], linestyle=linestyle, **styles[method].line) for method in methods]
    entry_width = 0.55 + 0.068 * max(len(short(method)) for method in methods)
    rows = math.ceil(len(methods) / max(1, int(figure.get_figwidth() / entry_width)))
    figure.set_figheight(figure.get_figheight() + 0.18 * (rows - 1))
    columns = math.ceil(len(methods) / rows)
    legend = figure.legend(handles, ["x"] * len(methods), loc="outside lower center", ncols=columns)
    # Set afterwards, because matplotlib hides a label that starts with an underscore.
    for text, method in zip(legend.get_texts(), methods, strict=True):
        text.set_text(short(method))
