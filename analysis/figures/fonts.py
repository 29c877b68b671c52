"""The figures' fonts: matplotlib's DejaVu Sans, with a small copy of its usual characters in front of it.

Each PDF embeds the glyphs that it uses. Cutting them from the whole font takes longer than drawing the figure.
"""

from dataclasses import replace
from functools import cache
from io import BytesIO
from pathlib import Path

import matplotlib as mpl
from fontTools import subset
from matplotlib.font_manager import fontManager, get_font, ttfFontProperty

from analysis.atomic import write_atomically

FULL, SMALL = "DejaVu Sans", "DejaVu Sans Latin"
CHARACTERS = "".join(map(chr, [*range(0x20, 0x7F), *range(0xA0, 0x100)])) + "\N{MINUS SIGN}\N{EN DASH}…⁻⁰⁴⁵⁶⁷⁸⁹"


@cache
def font_families() -> list[str]:
    """Return the families in which to look for each character. The small copies are kept in matplotlib's cache."""
    try:
        entries = [ttfFontProperty(get_font(_small_copy(name))) for name in ("DejaVuSans", "DejaVuSans-Bold")]
    except (OSError, RuntimeError):  # the cache cannot be written, or FreeType cannot read what it holds
        return [FULL]
    fontManager.ttflist.extend(replace(entry, name=SMALL) for entry in entries)
    return [SMALL, FULL]


def _small_copy(name: str) -> str:
    path = Path(mpl.get_cachedir(), f"jpobench-{name}-{mpl.__version__}.ttf")
    if not path.exists():
        options, content = subset.Options(name_IDs=["*"], legacy_kern=True), BytesIO()
        options.drop_tables += ["GSUB", "GPOS", "MATH", "FFTM"]
        subsetter = subset.Subsetter(options)
        subsetter.populate(text=CHARACTERS)
        with subset.load_font(Path(mpl.get_data_path(), "fonts", "ttf", f"{name}.ttf"), options) as font:
            subsetter.subset(font)
            font.save(content)
        write_atomically(path, content.getvalue())
    return str(path)
