"""What a report is made of."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from analysis.results import Run
from analysis.tables.table import Table


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    png: bytes
    pdf: bytes
    inches: float
    """Its width, so that the page can show all figures at one scale."""


@dataclass(frozen=True)
class Chapter:
    title: str
    parts: Sequence[Table | Picture]
    words: list[str] = field(default_factory=list)
    runs: tuple[Run, ...] = ()

    @property
    def tables(self) -> list[Table]:
        return [part for part in self.parts if isinstance(part, Table)]

    @property
    def pictures(self) -> list[Picture]:
        return [part for part in self.parts if isinstance(part, Picture)]


@dataclass(frozen=True)
class Report:
    summary: str
    caveats: list[str]
    chapters: list[Chapter]
    colours: dict[str, str]
    """Each method's colour in the figures."""
