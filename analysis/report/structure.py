"""What a report is made of."""

from collections.abc import Sequence
from dataclasses import dataclass

from analysis.results import Run
from analysis.tables.table import ReportTable


@dataclass(frozen=True)
class Picture:
    """A rendered figure. Its width in `inches` lets the page show all figures at one scale."""

    name: str
    caption: str
    png: bytes
    pdf: bytes
    inches: float


@dataclass(frozen=True)
class Chapter:
    title: str
    parts: Sequence[ReportTable | Picture]
    paragraphs: Sequence[str] = ()
    runs: Sequence[Run] = ()


@dataclass(frozen=True)
class Report:
    summary: str
    notes: list[str]
    chapters: list[Chapter]
    colours: dict[str, str]  # each method's colour in the figures
