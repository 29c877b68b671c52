"""A table of formatted text, and the columns from which it is made."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any

import pandas as pd

from analysis.loading.labels import by_value, grid_of
from analysis.statistics.averages import ROW_KEY
from analysis.tables.numbers import DASH, or_dash


@dataclass(frozen=True)
class Column:
    """A column whose text is `formatter` applied to the fields of a record that `source` names."""

    title: str
    source: str | Sequence[str]
    formatter: Callable[..., str] = or_dash
    group: str = ""  # a heading that neighbouring columns share
    numeric: bool = True  # numbers are aligned to the right
    shown: bool = True

    def fields(self, record: Mapping[str, Any]) -> tuple:
        names = [self.source] if isinstance(self.source, str) else self.source
        return tuple(record[name] for name in names)

    def text(self, record: Mapping[str, Any]) -> str:
        return self.formatter(*self.fields(record))

    def looked_up_in(self, frame: pd.DataFrame, key: Sequence[str] = ROW_KEY, default: str = DASH) -> "Column":
        """Return a column that takes its fields from the record of another frame that has the same `key`."""
        texts = {tuple(record[name] for name in key): self.text(record) for record in frame.to_dict("records")}
        return replace(self, source=key, formatter=lambda *values: texts.get(values, default))


text_column = partial(Column, numeric=False)


@dataclass(frozen=True)
class Section:
    title: str
    rows: list[list[str]]


@dataclass(frozen=True)
class ReportTable:
    """A table whose text is not yet escaped for any output format. `data` has the full numbers, for the CSV file."""

    name: str
    title: str
    columns: list[Column]
    sections: list[Section]
    notes: list[str]
    data: pd.DataFrame

    @property
    def rows(self) -> list[list[str]]:
        return [row for section in self.sections for row in section.rows]

    @property
    def groups(self) -> list[tuple[str, int]]:
        """The shared headings, each with the number of columns under it. The list is empty if there are none."""
        groups = [column.group for column in self.columns]
        return [(group, len(list(run))) for group, run in groupby(groups)] if any(groups) else []

    def head(self, count: int) -> "ReportTable":
        """Return the table with only its first `count` rows."""
        sections = []
        for section in self.sections:
            if count > 0:
                sections.append(Section(section.title, section.rows[:count]))
            count -= len(section.rows)
        return replace(self, sections=sections)


def _with_settings_by_value(records: list[dict], heading: Column) -> list[dict]:
    """Sort the settings of each grid by their values, in the places that they have in their section."""
    places: dict[tuple, list[int]] = {}
    for place, record in enumerate(records):
        if grid := grid_of(record["method"]):
            places.setdefault((grid, *heading.fields(record)), []).append(place)
    ordered = list(records)
    for own in places.values():
        for place, source in zip(own, sorted(own, key=lambda k: by_value(records[k]["method"])), strict=True):
            ordered[place] = records[source]
    return ordered


def make_table(
    name: str,
    title: str,
    columns: Iterable[Column],
    frame: pd.DataFrame,
    notes: Iterable[str | None],
    data: pd.DataFrame | None = None,
    section: str | Column = "problem",
) -> ReportTable:
    """Format each record of `frame` as a row, under the heading in the field or column `section`.

    Notes that are None are dropped. The CSV file holds `data`, or else `frame`.
    """
    shown = [column for column in columns if column.shown]
    heading = Column("", section) if isinstance(section, str) else section
    sections: dict[tuple, Section] = {}
    records = frame.to_dict("records")
    if "method" in frame and "rank" not in frame:
        records = _with_settings_by_value(records, heading)
    for record in records:
        rows = sections.setdefault(heading.fields(record), Section(heading.text(record), [])).rows
        rows.append([column.text(record) for column in shown])
    data = frame if data is None else data
    return ReportTable(name, title, shown, list(sections.values()), [note for note in notes if note], data)
