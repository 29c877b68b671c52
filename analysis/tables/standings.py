"""The leaderboard's tables."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from analysis.statistics.costs import NO_BUDGET
from analysis.statistics.ranking import OVERALL, SEPARATOR
from analysis.tables.layouts import METHOD, SOLVED
from analysis.tables.table import (
    NOTHING,
    Column,
    Section,
    Table,
    amount,
    decimal,
    machine_letters,
    machine_note,
    percent,
    sections_by_problem,
)

_CLOSE = "Close to: the ranks that the data cannot tell this method from, at 95%. One seed gives no such test."
_BEFORE = "Before refinement"


def leaderboard_table(board: pd.DataFrame, machines: list[str], baseline: str, ties: str, rule: str) -> Table:
    """Its CSV file also has the rows of `error_board_table`."""
    shown = board[board["judged_by"] == "loss"]
    last_columns, last_cells, last_notes = _costs(shown, machines)

    def row(record: Any) -> list[str]:
        interval = interval_text(record, "score", percent, "baseline" if record["method"] == baseline else NOTHING)
        final = [percent(record["solved"]), _close(record), percent(record["score"]), interval]
        before = [percent(record["fit_solved"]), percent(record["fit_score"])]
        return [str(record["rank"]), record["method"], *final, *before, *last_cells(record)]

    versus = f"Against {baseline}"
    columns = [Column("Rank"), METHOD, Column("Solved %"), Column("Close to", numeric=False)]
    columns += [Column("Score %", versus), Column("95% interval", versus)]
    columns += [Column("Solved %", _BEFORE), Column("Score %", _BEFORE), *last_columns]
    sections = board_sections(shown, row)
    notes = [
        f"Ranked by share solved, with equal weight for each size and each problem. {SOLVED[rule]}",
        _CLOSE,
        f"Score: better + equal / 2, with {ties} ties. Simulator calls are per example, seconds per cell.",
    ]
    if (shown["failed"] + shown["missing"]).any():
        notes.append(
            "A failed or missing cell counts as unsolved and as worse than the baseline. "
            "Calls and seconds cover finished cells."
        )
    notes = notes + last_notes if sections else ["No problem here is judged by its loss."]
    return Table("leaderboard", "Leaderboard over all sizes", columns, sections, notes, board)


def error_board_table(board: pd.DataFrame, machines: list[str]) -> Table:
    shown = board[board["judged_by"] == "error"]
    last_columns, last_cells, last_notes = _costs(shown, machines)

    def row(record: Any) -> list[str]:
        final = [decimal(record["error"]), interval_text(record, "error", decimal, NOTHING), _close(record)]
        others = [decimal(record["fit_error"]), decimal(record["blind"])]
        return [str(record["rank"]), record["method"], *final, *others, *last_cells(record)]

    columns = [Column("Rank"), METHOD, Column("Error"), Column("95% interval"), Column("Close to", numeric=False)]
    columns += [Column(_BEFORE), Column("Of the start"), *last_columns]
    notes = [
        "On these problems the lowest loss fits the noise. Methods are ranked by their distance from the truth, as "
        "a share of the ranges, and are in no overall figure. One with a failed or missing cell ranks last.",
        _CLOSE,
        *last_notes,
    ]
    return Table(
        "leaderboard_by_error", "Leaderboard by parameter error", columns, sections_by_problem(shown, row), notes, shown
    )


def rank_table(board: pd.DataFrame, own: set[str]) -> Table:
    """For a terminal: where the user's own methods stand."""
    has_errors = (board["judged_by"] == "error").any()

    def row(record: Any) -> list[str]:
        figures = [percent(record["solved"]), *[decimal(record["error"])] * int(has_errors), amount(record["calls"])]
        return [record["method"], str(record["rank"]), *figures, "yours" * (record["method"] in own)]

    columns = [METHOD, Column("Rank"), Column("Solved %"), *[Column("Error")] * int(has_errors), Column("Calls")]
    sections = board_sections(board, row)
    notes = ["On the same examples and with the same budget. Calls are per example."]
    return Table("rank", "Your rank among the shipped results", [*columns, Column("")], sections, notes, board)


def board_sections(board: pd.DataFrame, row: Callable[[Any], list[str]]) -> list[Section]:
    """One for each problem and, where there are several, the overall rows first."""
    overall = board["scope"] == OVERALL
    sections = sections_by_problem(board[~overall], row)
    if len(sections) > 1 and overall.any():
        sections.insert(0, Section("Overall", list(map(row, board[overall].to_dict("records")))))
    return sections


def _costs(board: pd.DataFrame, machines: list[str]) -> tuple[list[Column], Callable[[Any], list[str]], list[str]]:
    """The columns that end both tables, a function that fills them, and their notes."""
    letters = machine_letters(machines)
    budgeted = (board["budget"].dropna() != NO_BUDGET).any()
    incomplete = (board["failed"] + board["missing"]).any()

    def cells(record: Any) -> list[str]:
        texts = [amount(record["calls"]), amount(record["seconds"])]
        if len(letters) > 1:
            used = f"{SEPARATOR}{record['machine']}{SEPARATOR}"
            texts.append("+".join(v for k, v in letters.items() if f"{SEPARATOR}{k}{SEPARATOR}" in used))
        if budgeted:
            texts.append(NOTHING if pd.isna(record["budget"]) else record["budget"])
        gaps = ", ".join(f"{record[kind]} {kind}" for kind in ("failed", "missing") if record[kind] > 0)
        return [*texts, gaps] if incomplete else texts

    columns = [Column("Calls"), Column("Seconds"), *[Column("Machine", numeric=False)] * (len(letters) > 1)]
    columns += [Column("Budget")] * int(budgeted) + [Column("No result", numeric=False)] * int(incomplete)
    return columns, cells, machine_note(letters)


def _close(record: Any) -> str:
    close = record["indistinguishable_from"]
    return "one seed" if record["seeds"] < 2 else f"≈ {close}" if close else ""


def interval_text(record: Any, name: str, text: Callable[[float], str], otherwise: str) -> str:
    low, high = record[f"{name}_low"], record[f"{name}_high"]
    return f"{text(low)} to {text(high)}" if pd.notna(low) else otherwise
