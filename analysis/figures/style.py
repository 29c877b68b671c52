"""What all figures share: each method's colour and marker, the grid of panels, and the axes' scales."""

import math
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO
from itertools import cycle
from typing import Literal

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator, PercentFormatter
from numpy.typing import ArrayLike

from analysis.loading.labels import grid_of
from analysis.tables.table import printable

DPI = 170
INK = "#222222"


@dataclass(frozen=True)
class Look:
    colour: str
    marker: str


# From the palettes for colour-blind readers of Okabe and Ito and of Paul Tol. The paper's four methods keep
# its hues. No palette separates this many colours for everyone, so each method also has a marker.
# The markers are all filled ones, since a hollow marker has a meaning.
_BUILT_IN = {
    "bfgs": Look("#0072B2", "o"),
    "jpo": Look("#E69F00", "s"),
    "supervised": Look("#009E73", "^"),
    "neural-adjoint": Look("#D55E00", "v"),
    "gd": Look("#999999", "D"),
    "multistart-bfgs": Look("#56B4E9", "P"),
    "differential-evolution": Look("#CC79A7", "X"),
    "levenberg-marquardt": Look("#332288", "<"),
    "jpo-fallback": Look("#999933", ">"),
    "auto": Look("#882255", "*"),
    "random-search": Look("#DDCC77", "d"),
    "adam": Look("#44AA99", "p"),
    "l-bfgs": Look("#6699CC", "h"),
    "cma-es": Look("#AA4499", "s"),
    "mixture-density": Look("#CC3311", "H"),
    "gauss-newton": Look("#555555", "^"),
    "bfgs-tanh": Look("#33BBEE", "d"),
    "bfgs-sequential": Look("#004488", "X"),
}
_SPARE = [Look("#000000", "h"), Look("#EE3377", "p"), Look("#117733", "d"), Look("#663300", "8")]


@dataclass(frozen=True)
class Cast:
    """The problems and methods that the figures show, in the order in which they appear."""

    problems: list[str]
    looks: dict[str, Look]


def is_built_in(method: str) -> bool:
    return method in _BUILT_IN


def looks_for(methods: Iterable[str]) -> dict[str, Look]:
    """Built-in methods look the same in every report; others take what is free, in order of name."""
    methods = set(methods)
    fixed = {method: look for method, look in _BUILT_IN.items() if method in methods}
    free = [*_SPARE, *(look for method, look in _BUILT_IN.items() if method not in methods)]
    return fixed | dict(zip(sorted(methods - set(fixed)), cycle(free)))


_STYLE = {
    "font.size": 8.5,
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#777777",
    "axes.linewidth": 0.7,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "grid.linewidth": 0.6,
    "text.color": INK,
    "text.parse_math": False,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "lines.linewidth": 1.4,
    "lines.markersize": 4.5,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # publishers refuse the default Type 3 fonts
}


@contextmanager
def styled() -> Iterator[None]:
    """The same style whatever the user's matplotlibrc says, with dollar signs in labels left as text."""
    defaults = {key: value for key, value in mpl.rcParamsDefault.items() if key != "backend"}
    with mpl.rc_context(defaults | _STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        yield


def render(figure: Figure) -> tuple[bytes, bytes]:
    """The figure as PNG and as PDF."""
    FigureCanvasAgg(figure)
    # Laying out costs more than drawing, so it is done once for both formats.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)
    png, pdf = BytesIO(), BytesIO()
    figure.savefig(png, format="png", dpi=DPI, facecolor="white")
    figure.savefig(pdf, format="pdf", dpi=DPI, metadata={"CreationDate": None})
    return png.getvalue(), pdf.getvalue()


def short(label: str, most: int = 28) -> str:
    """Long labels lose their middle, since variants of a method tend to differ at the end."""
    label = printable(label)
    if len(label) > most and grid_of(label):
        label = re.sub(r"\w+=", "", label)  # a grid's settings differ in their values alone
    return label if len(label) <= most else f"{label[: most // 2]}…{label[-(most // 2 - 1) :]}"


def grid(rows: int, columns: int, width: float, height: float) -> tuple[Figure, np.ndarray]:
    """Panels of this size in inches, with room for a legend below."""
    figure = Figure(figsize=(max(columns * width + 0.4, 4.6), rows * height + 0.55), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def wrapped(count: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    """So many panels, up to four in a row."""
    rows = math.ceil(count / 4)
    figure, axes = grid(rows, math.ceil(count / rows), width, height)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def panels(problems: list[str], width: float = 2.9, height: float = 2.3) -> tuple[Figure, dict[str, Axes]]:
    """One titled panel per problem, up to three in a row."""
    columns = 2 if len(problems) == 4 else min(len(problems), 3)
    figure, axes = grid(math.ceil(len(problems) / columns), columns, width, height)
    for spare in axes.flat[len(problems) :]:
        spare.remove()
    for problem, panel in zip(problems, axes.flat, strict=False):
        panel.set_title(short(problem))
    return figure, dict(zip(problems, axes.flat, strict=False))


def add_legend(figure: Figure, cast: Cast, shown: Iterable[str], linestyle: Literal["-", ""] = "-") -> None:
    present = set(shown)
    looks = {method: look for method, look in cast.looks.items() if method in present}
    handles = [Line2D([], [], color=x.colour, marker=x.marker, linestyle=linestyle) for x in looks.values()]
    entry = 0.55 + 0.068 * max(len(short(method)) for method in looks)
    rows = math.ceil(len(looks) / max(1, int(figure.get_figwidth() / entry)))
    figure.set_figheight(figure.get_figheight() + 0.18 * (rows - 1))
    columns = math.ceil(len(looks) / rows)
    legend = figure.legend(handles, ["x"] * len(looks), loc="outside lower center", ncols=columns)
    # Set afterwards, because matplotlib hides a label that starts with an underscore.
    for text, label in zip(legend.get_texts(), looks, strict=True):
        text.set_text(short(label))


def decades(values: ArrayLike, floor: float) -> np.ndarray:
    """log10 for an axis of `label_decades`. A zero stays in the picture, at the floor; inf becomes NaN."""
    values = np.asarray(values, dtype=float)
    return np.log10(np.where(np.isfinite(values), np.maximum(values, floor), np.nan))


_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class _DecadeLocator(Locator):
    """Whole decades, or round numbers where the view holds too few of those."""

    def __call__(self) -> list[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        if high - low > 2.2:
            ticks = np.asarray(MaxNLocator(5, integer=True).tick_values(low, high))
        elif high - low > 0.8:
            steps = [1, 3] if high - low > 1.5 else [1, 2, 5]
            ticks = np.add.outer(np.arange(math.floor(low), math.ceil(high) + 1), np.log10(steps)).ravel()
        else:
            scale = math.floor(low)
            rounded = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(10 ** (low - scale), 10 ** (high - scale))
            ticks = np.log10([value for value in rounded if value > 0]) + scale
        return [tick for tick in ticks if low <= tick <= high]


def label_decades(axis: Axis) -> None:
    """Label a linear axis of logarithms. Matplotlib's own log axes take several times as long to draw."""

    def label(value: float, _: int) -> str:
        if -2 <= value < 4:
            return f"{10**value:g}"
        power = math.floor(value + 1e-9)
        factor = f"{10 ** (value - power):g}·".removeprefix("1·")
        return f"{factor}10{str(power).translate(_SUPERSCRIPTS)}"

    axis.set_major_locator(_DecadeLocator())
    axis.set_major_formatter(FuncFormatter(label))


def label_percent(panel: Axes) -> None:
    panel.set_ylim(-0.04, 1.04)
    panel.set_yticks([0, 0.25, 0.5, 0.75, 1])
    panel.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def label_sizes(panel: Axes, n: Iterable[int]) -> None:
    """Label an x axis of log2 N."""
    sizes = sorted(set(n))
    # From the largest size down, keep the ticks that leave each other room.
    ticks, room = [sizes[-1]], math.log2(sizes[-1] / sizes[0]) / 6
    for size in reversed(sizes[:-1]):
        if math.log2(ticks[-1] / size) >= room:
            ticks.append(size)
    panel.set_xticks(np.log2(ticks), [str(size) for size in ticks])
