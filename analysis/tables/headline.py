"""The report's first table: a row for each method, and a column for each problem."""

from collections.abc import Callable

import pandas as pd

from analysis.statistics.costs import NO_BUDGET
from analysis.statistics.coverage import has_gaps
from analysis.statistics.ranking import OVERALL
from analysis.tables.numbers import decimal, gap_marked, interval, percent
from analysis.tables.shared import GAPS_ARE_UNSOLVED, METHOD, SOLVED_NOTES
from analysis.tables.table import Column, ReportTable, make_table
from analysis.text import listed

_KEY = ("method",)


def headline_table(board: pd.DataFrame, sizes: dict[str, int], solved_by: str) -> ReportTable:
    """Lay out the leaderboard of one size of each problem. `sizes` says which."""
    is_overall = board["scope"] == OVERALL
    columns, notes = [METHOD], []
    if len(overall := board[is_overall]):
        columns = [
            Column("Rank", "rank").looked_up_in(overall, _KEY),
            METHOD,
            *_problem_columns(board[~is_overall & (board["judged_by"] == "loss")], "solved", percent, "Solved %"),
            Column("Mean", "solved", percent, "Solved %").looked_up_in(overall, _KEY),
            Column("95% interval", ("solved_low", "solved_high"), interval, "Solved %").looked_up_in(overall, _KEY),
        ]
        notes.append(f"Ranked by the mean share solved, after any refinement. {SOLVED_NOTES[solved_by]}")
    if len(by_error := board[board["judged_by"] == "error"]):
        columns += _problem_columns(by_error, "error", decimal, "Error")
        notes.append("Error: the distance from the truth, as a share of the ranges. Lower is better.")
    if budgets := sorted(set(board["budget"].dropna()) - {NO_BUDGET}):
        notes.append(f"Budget, in simulator calls per example: {listed(budgets)}.")
    if has_gaps(board):
        notes.append(GAPS_ARE_UNSOLVED)
    headings = [f"N={n} ({listed(sorted(p for p in sizes if sizes[p] == n))})" for n in sorted(set(sizes.values()))]
    rows = board.drop_duplicates("method").assign(heading=", ".join(headings))
    data = board.assign(n=board["problem"].map(sizes).where(~is_overall).astype("Int64"))
    return make_table("headline", "Leaderboard at the largest N", columns, rows, notes, data, section="heading")


def _problem_columns(board: pd.DataFrame, value: str, formatter: Callable[[float], str], group: str) -> list[Column]:
    def text(number: float, *gaps: int) -> str:
        return gap_marked(formatter(number), *gaps)

    source = (value, "failed", "missing")
    return [Column(problem, source, text, group).looked_up_in(rows, _KEY) for problem, rows in board.groupby("problem")]
