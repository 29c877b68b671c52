"""The tables of the leaderboard over all sizes."""

from collections.abc import Collection
from functools import partial

import pandas as pd

from analysis.statistics.costs import NO_BUDGET
from analysis.statistics.coverage import GAPS, has_gaps
from analysis.statistics.ranking import OVERALL, SEPARATOR
from analysis.tables.numbers import decimal, interval, percent, three_digits
from analysis.tables.shared import LINE_TO_BEAT, METHOD, SOLVED_NOTES, line_to_beat_column, machine_notes
from analysis.tables.table import Column, ReportTable, make_table, text_column

_CLOSE_NOTE = "Close to: the ranks that the data cannot tell this method from, at 95%. One seed gives no such test."


def _close_to(ranks: str, seeds: int) -> str:
    if seeds < 2:
        return "one seed"
    return f"≈ {ranks}" if ranks else ""


_RANK = Column("Rank", "rank")
_SOLVED = Column("Solved %", "solved", percent)
_CLOSE = text_column("Close to", ("indistinguishable_from", "seeds"), _close_to)
_CALLS = Column("Calls", "calls", three_digits)
_SECTION = Column("", ("scope", "problem"), lambda scope, problem: "Overall" if scope == OVERALL else problem)


def leaderboard_table(
    board: pd.DataFrame, letters: dict[str, str], baseline: str, ties: str, solved_by: str
) -> ReportTable:
    """Lay out the rows that are judged by loss. The CSV file has all rows. `letters` is from `machine_letters`."""

    def score_interval(method: str, low: float, high: float) -> str:
        return "baseline" if method == baseline else interval(low, high)

    rows = board[board["judged_by"] == "loss"]
    columns = [
        _RANK,
        METHOD,
        _SOLVED,
        _CLOSE,
        Column("Score %", "score", percent, f"Against {baseline}"),
        Column("95% interval", ("method", "score_low", "score_high"), score_interval, f"Against {baseline}"),
        Column("Solved %", "fit_solved", percent, "Before refinement"),
        Column("Score %", "fit_score", percent, "Before refinement"),
        *_cost_columns(rows, letters),
        line_to_beat_column(rows),
    ]
    notes = [
        f"Ranked by share solved, with equal weight for each size and each problem. {SOLVED_NOTES[solved_by]}",
        _CLOSE_NOTE,
        f"Score: better + equal / 2, with {ties} ties. Simulator calls are per example, seconds per cell.",
    ]
    if has_gaps(rows):
        notes.append(
            "A failed or missing cell counts as unsolved and as worse than the baseline. "
            "Calls and seconds cover finished cells."
        )
    notes = notes + machine_notes(letters) if len(rows) else ["No problem here is judged by its loss."]
    return _board_table("leaderboard", "Leaderboard over all sizes", columns, rows, notes, board)


def error_leaderboard_table(board: pd.DataFrame, letters: dict[str, str]) -> ReportTable:
    rows = board[board["judged_by"] == "error"]
    columns = [
        _RANK,
        METHOD,
        Column("Median error", "median_error", decimal),
        Column("95% interval", ("median_error_low", "median_error_high"), partial(interval, formatter=decimal)),
        _CLOSE,
        Column("Final", "error", decimal, "Mean error"),
        Column("Before refinement", "fit_error", decimal, "Mean error"),
        Column("Of the start", "blind", decimal, "Mean error"),
        *_cost_columns(rows, letters),
    ]
    meaning = (
        "On these problems the lowest loss fits the noise. Methods are ranked by their median distance from the "
        "truth, as a share of the ranges, so that a few runaway fits do not decide. Sizes weigh the same. These "
        "problems are in no overall figure. A method with a failed or missing cell ranks last."
    )
    notes = [meaning, _CLOSE_NOTE, *machine_notes(letters)]
    return make_table("leaderboard_by_error", "Leaderboard by parameter error, over all sizes", columns, rows, notes)


def rank_table(board: pd.DataFrame, own: Collection[str]) -> ReportTable:
    """Make a leaderboard that is narrow enough for a terminal, and mark the user's `own` methods in it."""
    error = Column("Median error", "median_error", decimal, shown=(board["judged_by"] == "error").any())

    def remark(method: str, is_line_to_beat: bool) -> str:
        return "yours" if method in own else LINE_TO_BEAT if is_line_to_beat else ""

    mark = Column("", ("method", "line_to_beat"), remark)
    columns = [METHOD, _RANK, _SOLVED, error, _CALLS, mark]
    notes = ["On the same examples and with the same budget. Calls are per example."]
    return _board_table("rank", "Your rank among the shipped results", columns, board, notes, board)


def grids_table(settings: pd.DataFrame) -> ReportTable:
    columns = [
        METHOD,
        text_column("Of its grid", ("best", "tried"), lambda best, tried: f"best of {tried}" if best else ""),
        _SOLVED,
        Column("95% interval", ("solved_low", "solved_high"), interval),
        Column("Median error", "median_error", decimal, shown=settings["error"].notna().any()),
        _CALLS,
        Column("No result", GAPS, lambda *gaps: str(sum(gaps) or ""), shown=has_gaps(settings)),
    ]
    note = (
        "The best setting is picked on the seeds that it is scored on, so its figure is too high, and the more so "
        "the more were tried. Run it on other seeds before comparing it with a method that was not tuned."
    )
    return _board_table("grids", "Settings of each grid", columns, settings, [note], settings)


def _board_table(
    name: str, title: str, columns: list[Column], rows: pd.DataFrame, notes: list[str], data: pd.DataFrame
) -> ReportTable:
    """Make a section for each problem. The overall rows come first, unless they would repeat the only problem's."""
    per_problem = rows[rows["scope"] != OVERALL]
    shown = rows if per_problem["problem"].nunique() > 1 else per_problem
    return make_table(name, title, columns, shown, notes, data, section=_SECTION)


def _cost_columns(rows: pd.DataFrame, letters: dict[str, str]) -> list[Column]:
    def machines(joined: str) -> str:
        padded = f"{SEPARATOR}{joined}{SEPARATOR}"  # not split, since a machine's name may hold the separator
        return "+".join(letter for name, letter in letters.items() if f"{SEPARATOR}{name}{SEPARATOR}" in padded)

    def gaps(*counts: int) -> str:
        return ", ".join(f"{count} {kind}" for kind, count in zip(GAPS, counts, strict=True) if count)

    return [
        _CALLS,
        Column("Seconds", "seconds", three_digits),
        text_column("Machine", "machine", machines, shown=len(letters) > 1),
        Column("Budget", "budget", shown=(rows["budget"].dropna() != NO_BUDGET).any()),
        text_column("No result", GAPS, gaps, shown=has_gaps(rows)),
    ]
