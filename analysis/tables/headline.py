"""The report's first table: a row for each method, and a column for each problem."""

from collections.abc import Callable

import pandas as pd

from analysis.statistics.costs import NO_BUDGET
from analysis.statistics.coverage import has_gaps
from analysis.statistics.ranking import OVERALL
from analysis.tables.numbers import decimal, gap_marked, interval, percent, three_digits
from analysis.tables.shared import GAPS_ARE_UNSOLVED, METHOD, SOLVED_NOTES, line_to_beat_column, restarts_note
from analysis.tables.table import Column, ReportTable, make_table
from analysis.text import listed

_KEY = ("method",)


def headline_table(
    board: pd.DataFrame, sizes: dict[str, int], solved_by: str, solved_by_truth: list[str]
) -> ReportTable:
    """Lay out the leaderboard of one size of each problem. `sizes` says which."""
    is_overall = board["scope"] == OVERALL
    columns = [METHOD]
    notes: list[str] = []
    if len(overall := board[is_overall]):
        columns = [
            Column("Rank", "rank").looked_up_in(overall, _KEY),
            METHOD,
            Column("Mean", "solved", percent, "Solved %").looked_up_in(overall, _KEY),
            Column("95% interval", ("solved_low", "solved_high"), interval, "Solved %").looked_up_in(overall, _KEY),
            Column("Before refinement", "fit_solved", percent, "Solved %").looked_up_in(overall, _KEY),
            *_problem_columns(board[~is_overall & (board["judged_by"] == "loss")], "solved", percent, "By problem, %"),
            Column("Calls", "calls", three_digits, "Cost").looked_up_in(overall, _KEY),
            Column("Seconds", "seconds", three_digits, "Cost").looked_up_in(overall, _KEY),
        ]
        notes.append(f"Ranked by the mean share solved, after any refinement. {SOLVED_NOTES[solved_by]}")
        if solved_by_truth and solved_by == "reference":
            notes[-1] += (
                f" On {listed(solved_by_truth)}, the targets are noisy, and it is the loss at the truth itself."
            )
        notes.append(
            "Cost: the simulator calls used per example, and the seconds per cell, on the problems of the mean."
        )
        if overall["machine"].nunique() > 1:
            notes[-1] += " The seconds are from several kinds of machine."
    if len(by_error := board[board["judged_by"] == "error"]):
        columns += _problem_columns(by_error, "median_error", decimal, "Error")
        notes.append("Error: the median distance from the truth, as a share of the ranges. Lower is better.")
    columns.append(line_to_beat_column(board))
    if note := restarts_note(board):
        notes.append(note)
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
