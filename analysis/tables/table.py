"""A table as the reader sees it, and the way numbers are written in it."""

import math
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

NOTHING = "\N{EN DASH}"
GAP_MARK = "\N{DAGGER}"
GAPS_ARE_UNSOLVED = f"{GAP_MARK} Failed or missing cells count as unsolved."


@dataclass(frozen=True)
class Column:
    title: str
    group: str = ""
    """A heading that neighbouring columns share."""
    numeric: bool = True


@dataclass(frozen=True)
class Section:
    title: str
    rows: list[list[str]]


@dataclass(frozen=True)
class Table:
    """All text is plain; each output format escapes it."""

    name: str
    title: str
    columns: list[Column]
    sections: list[Section]
    notes: list[str]
    data: pd.DataFrame
    """The numbers in full, for the CSV file."""

    @property
    def groups(self) -> list[tuple[str, int]]:
        """The shared headings with the number of columns under each; empty if there are none."""
        spans: list[tuple[str, int]] = []
        for column in self.columns:
            width = spans.pop()[1] if spans and spans[-1][0] == column.group else 0
            spans.append((column.group, width + 1))
        return spans if any(group for group, _ in spans) else []


def sections_by_problem(frame: pd.DataFrame, row: Callable[[Any], list[str]]) -> list[Section]:
    """One section per problem, with `row` applied to each record (a dict) of the frame."""
    rows: dict[str, list[list[str]]] = {}
    for record in frame.to_dict("records"):
        rows.setdefault(record["problem"], []).append(row(record))
    return [Section(problem, lines) for problem, lines in rows.items()]


def gap_marked(text: str, gaps: int) -> str:
    return f"{text} {GAP_MARK}" if gaps else text


def percent(value: float, error: float = math.nan) -> str:
    if pd.isna(value):
        return NOTHING
    return f"{100 * value:.1f}" + ("" if pd.isna(error) else f" ± {100 * error:.1f}")


def decimal(value: float) -> str:
    """Three decimals, or an exponent for what is tiny or huge."""
    if pd.isna(value):
        return NOTHING
    return f"{value:.3f}" if value == 0 or 0.001 <= abs(value) < 1000 else f"{value:.1e}"


def amount(value: float) -> str:
    """About three significant digits, and never an exponent."""
    if pd.isna(value):
        return NOTHING
    if 0 < value < 0.0005:
        return "<0.001"
    decimals = 0 if value >= 99.95 or value == 0 else 1 if value >= 9.995 else 2 if value >= 0.9995 else 3
    return f"{value:,.{decimals}f}"


def printable(text: str) -> str:
    """On one line, with no control characters, which a terminal would obey and LaTeX would reject."""
    if text.isprintable():
        return text
    return "".join(" " if unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp") else char for char in text)


def machine_letters(machines: Iterable[str]) -> dict[str, str]:
    """A short mark for each machine: A to Z, then A2 and so on."""
    return {
        machine: chr(ord("A") + index % 26) + (str(index // 26 + 1) if index >= 26 else "")
        for index, machine in enumerate(sorted(set(machines)))
    }


def machine_note(letters: dict[str, str]) -> list[str]:
    if len(letters) == 1:
        return [f"Timed on {next(iter(letters))}."]
    return [f"Machine {letter}: {machine}." for machine, letter in letters.items()]
