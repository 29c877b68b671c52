import matplotlib as mpl
import pytest
from matplotlib.figure import Figure

from analysis.figures import fonts
from analysis.figures.style import render, styled


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(mpl, "get_cachedir", lambda: str(tmp_path / "cache"))
    monkeypatch.setattr(fonts.fontManager, "ttflist", list(fonts.fontManager.ttflist))
    return tmp_path / "cache"


def drawn(text, **font):
    with styled():
        figure = Figure((2, 0.5))
        figure.text(0.1, 0.3, text, **font)
        return render(figure)


@pytest.mark.parametrize("weight", ["normal", "bold"])
@pytest.mark.parametrize("text", ["bgs 10⁻⁴ ± é", "λ Жж ő"])
def test_text_looks_as_in_the_whole_font(text, weight):
    (png, pdf), (whole, _) = drawn(text, weight=weight), drawn(text, weight=weight, family=fonts.FULL)
    assert png == whole
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf


def test_the_small_fonts_are_made_on_first_use(cache):
    assert fonts.font_families.__wrapped__() == [fonts.SMALL, fonts.FULL]
    assert [file.stat().st_size < 1e5 for file in cache.iterdir()] == [True, True]


def test_a_cache_that_cannot_be_written_leaves_the_whole_font(cache):
    cache.touch()
    assert fonts.font_families.__wrapped__() == [fonts.FULL]


def test_a_damaged_copy_leaves_the_whole_font(cache):
    cache.mkdir()
    (cache / f"jpobench-DejaVuSans-{mpl.__version__}.ttf").write_text("damaged")
    assert fonts.font_families.__wrapped__() == [fonts.FULL]
