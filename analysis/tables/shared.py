"""The columns and notes that several tables have."""

from collections.abc import Iterable

import pandas as pd

from analysis.loading.identity import RESTARTS
from analysis.statistics.coverage import GAPS, has_gaps
from analysis.tables.numbers import GAP_MARK, gap_marked
from analysis.tables.table import Column, text_column
from analysis.text import listed

METHOD = text_column("Method", "method")
MARKED_METHOD = text_column("Method", ("method", *GAPS), gap_marked)
SIZE = Column("N", "n")
LINE_TO_BEAT = "line to beat"

GAPS_ARE_UNSOLVED = f"{GAP_MARK} Failed or missing cells count as unsolved."
SOLVED_NOTES = {
    "reference": "Solved: a loss as low as the example's reference loss, which its truth or the problem sets. "
    "Where there is none, a tie with the lowest that any method found.",
    "best": "Solved: a tie with the lowest loss known for the example, which depends on who else ran.",
}


def line_to_beat_column(board: pd.DataFrame) -> Column:
    return text_column(
        "", "line_to_beat", lambda is_it: LINE_TO_BEAT if is_it else "", shown=board["line_to_beat"].any()
    )


def restarts_note(board: pd.DataFrame) -> str | None:
    """Say which methods of a leaderboard had restarts, and what the line to beat is."""
    methods = set(board.loc[board["refinement"] == RESTARTS, "method"])
    if not methods:
        return None
    who = "each method" if methods == set(board["method"]) else listed(sorted(methods))
    note = f"What {who} left of the budget went to restarts from its best points, in one fixed way."
    if board["line_to_beat"].any():
        note += f" The {LINE_TO_BEAT} is what that plain search reaches after BFGS."
    return note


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
