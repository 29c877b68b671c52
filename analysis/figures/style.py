"""The matplotlib settings that all figures share, and rendering to files."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from typing import Any

import matplotlib as mpl
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from analysis.figures.fonts import font_families
from analysis.loading.labels import grid_of
from analysis.text import printable

DPI = 170
MAX_PARAMETERS = 4  # a problem has a panel for each parameter, up to this many
INK = "#222222"
DASHED = (0, (4, 2))
SECONDARY_LINE: dict[str, Any] = {"linestyle": ":", "mfc": "white", "lw": 1, "zorder": 1.9}
STAGE_TITLES = {"fit": "before refinement", "final": "after refinement"}

_RC_PARAMS = {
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
    """Apply our settings in place of the user's matplotlibrc. Dollar signs in labels stay text."""
    defaults = {key: value for key, value in mpl.rcParamsDefault.items() if key != "backend"}
    settings = defaults | _RC_PARAMS | {"font.family": font_families()}
    with mpl.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        yield


def render(figure: Figure) -> tuple[bytes, bytes]:
    """Return the figure as PNG and as PDF."""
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
    """Shorten a label to `most` characters by removing its middle, since variants tend to differ at the end."""
    label = printable(label)
    if len(label) > most and grid_of(label):
        label = re.sub(r"\w+=", "", label)  # a grid's settings differ in their values alone
    return label if len(label) <= most else f"{label[: most // 2]}…{label[-(most // 2 - 1) :]}"
