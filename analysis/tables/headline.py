"""The report's first table: a row for each method, and a column for each problem."""

from collections.abc import Callable

import pandas as pd

from analysis.statistics.caveats import listed
from analysis.statistics.costs import NO_BUDGET
from analysis.statistics.ranking import OVERALL
from analysis.tables.layouts import METHOD, SOLVED
from analysis.tables.standings import interval_text
from analysis.tables.table import GAPS_ARE_UNSOLVED, NOTHING, Column, Section, Table, decimal, gap_marked, percent


def headline_table(board: pd.DataFrame, sizes: dict[str, int], rule: str) -> Table:
    """`board` is the leaderboard of one size of each problem, which `sizes` gives."""
    methods = list(dict.fromkeys(board["method"]))
    is_overall = board["scope"] == OVERALL
    overall, per_problem = board[is_overall].to_dict("records"), board[~is_overall]

    def by_problem(judged_by: str, group: str, name: str, text: Callable[[float], str]) -> list[tuple[Column, dict]]:
        return [
            (
                Column(problem, group),
                {
                    row["method"]: gap_marked(text(row[name]), row["failed"] + row["missing"])
                    for row in rows.to_dict("records")
                },
            )
            for problem, rows in per_problem[per_problem["judged_by"] == judged_by].groupby("problem")
        ]

    columns: list[tuple[Column, dict]] = [(METHOD, {method: method for method in methods})]
    notes = []
    if overall:
        intervals = {row["method"]: interval_text(row, "solved", percent, NOTHING) for row in overall}
        columns = [
            (Column("Rank"), {row["method"]: str(row["rank"]) for row in overall}),
            *columns,
            *by_problem("loss", "Solved %", "solved", percent),
            (Column("Mean", "Solved %"), {row["method"]: percent(row["solved"]) for row in overall}),
            (Column("95% interval", "Solved %"), intervals),
        ]
        notes.append(f"Ranked by the mean share solved, after any refinement. {SOLVED[rule]}")
    if errors := by_problem("error", "Error", "error", decimal):
        columns += errors
        notes.append("Error: the distance from the truth, as a share of the ranges. Lower is better.")
    if budgets := sorted(set(board["budget"].dropna()) - {NO_BUDGET}):
        notes.append(f"Budget, in simulator calls per example: {listed(budgets)}.")
    if (board["failed"] + board["missing"]).any():
        notes.append(GAPS_ARE_UNSOLVED)

    at = (f"N={n} ({listed(sorted(p for p in sizes if sizes[p] == n), 8)})" for n in sorted(set(sizes.values())))
    section = Section(", ".join(at), [[texts.get(method, NOTHING) for _, texts in columns] for method in methods])
    data = board.assign(n=board["problem"].map(sizes).where(~is_overall).astype("Int64"))
    return Table("headline", "Leaderboard at the largest N", [column for column, _ in columns], [section], notes, data)
