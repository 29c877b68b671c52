"""The columns and notes that several tables have."""

from collections.abc import Iterable

import pandas as pd

from analysis.statistics.coverage import GAPS, has_gaps
from analysis.tables.numbers import GAP_MARK, gap_marked
from analysis.tables.table import Column, text_column
from analysis.text import listed

METHOD = text_column("Method", "method")
MARKED_METHOD = text_column("Method", ("method", *GAPS), gap_marked)
SIZE = Column("N", "n")

GAPS_ARE_UNSOLVED = f"{GAP_MARK} Failed or missing cells count as unsolved."
SOLVED_NOTES = {
    "reference": "Solved: a loss as low as that of the example's refined truth, or as the problem allows. "
    "Where neither is known, a tie with the lowest that any method found.",
    "best": "Solved: a tie with the lowest loss known for the example, which depends on who else ran.",
}


def gap_note(rows: pd.DataFrame) -> str | None:
    cause = "its own or the baseline's" if "unpaired" in rows else "as the CSV file counts"
    return f"{GAP_MARK} Over finished cells only: some failed or are missing, {cause}." if has_gaps(rows) else None


def lacking_note(rows: pd.DataFrame, what: str) -> str | None:
    lacking = rows[rows["lacking"] > 0]
    count, methods = lacking["lacking"].sum(), listed(sorted(set(lacking["method"])))
    return f"Left out: {count:,} cells of {methods}, which were stored without {what}." if count else None


def machine_letters(machines: Iterable[str]) -> dict[str, str]:
    """Give each machine a short name: A to Z, then A2 and so on."""
    return {
        machine: chr(ord("A") + index % 26) + (str(index // 26 + 1) if index >= 26 else "")
        for index, machine in enumerate(sorted(set(machines)))
    }


def machine_notes(letters: dict[str, str]) -> list[str]:
    if len(letters) == 1:
        return [f"Timed on {next(iter(letters))}."]
    return [f"Machine {letter}: {machine}." for machine, letter in letters.items()]
