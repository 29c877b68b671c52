"""The leaderboard and the paper's tables, laid out from the statistics."""

from typing import Any

import numpy as np
import pandas as pd

from analysis.statistics.averages import ALL, ROW_KEY
from analysis.statistics.costs import NO_BUDGET, phase_names
from analysis.statistics.ranking import number_ranges
from analysis.tables.table import (
    GAP_MARK,
    NOTHING,
    Column,
    Section,
    Table,
    amount,
    gap_marked,
    machine_letters,
    machine_note,
    percent,
    sections_by_problem,
)

METHOD = Column("Method", numeric=False)
SOLVED = {
    "reference": "Solved: a loss as low as that of the example's refined truth, or as the problem allows. "
    "Where neither is known, a tie with the lowest that any method found.",
    "best": "Solved: a tie with the lowest loss known for the example, which depends on who else ran.",
}
_PAPER_SIZES = [4, 8, 32, 128]


def better_equal_table(fractions: pd.DataFrame, solved: pd.DataFrame, baseline: str, ties: str, rule: str) -> Table:
    """`solved` adds a column, and a row for the baseline."""
    means = fractions[fractions["n"] == ALL].set_index(ROW_KEY)
    fit, final = (means[means["stage"] == stage] for stage in ("fit", "final"))
    shown = solved[solved["n"] == ALL].set_index(ROW_KEY)
    shown = shown.join(fit[["better", "equal"]].add_prefix("fit_"))
    shown = shown.join(final[["better", "equal", "score", "score_error", "unpaired"]]).reset_index()

    def row(record: Any) -> list[str]:
        shares = [percent(record[name]) for name in ("fit_better", "fit_equal", "better", "equal")]
        score = "baseline" if record["method"] == baseline else percent(record["score"], record["score_error"])
        return [marked(record), *shares, score, percent(record["solved"])]

    before, after = "Before refinement", "After refinement"
    columns = [METHOD, Column("Better", before), Column("Equal", before)]
    columns += [Column(title, after) for title in ("Better", "Equal", "Score", "Solved")]
    notes = [
        f"Mean over seeds and sizes, with {ties} ties. Score: better + equal / 2, with its error over seeds.",
        SOLVED[rule],
        *gap_note(shown),
    ]
    title = f"Better than or equal to {baseline}, % of examples"
    return Table("better_equal", title, columns, sections_by_problem(shown, row), notes, fractions)


def solved_table(solved: pd.DataFrame, most_sizes: int, rule: str) -> Table:
    columns, sections, notes = _by_size(solved, "solved", most_sizes)
    return Table("solved", "Share solved, % of examples", columns, sections, [SOLVED[rule], *notes], solved)


def refinement_table(contributions: pd.DataFrame, most_sizes: int) -> Table:
    columns, sections, notes = _by_size(contributions, "contribution", most_sizes)
    totals = contributions[contributions["n"] == ALL]
    skipped = totals["no_decrease"].sum()
    note = (
        "Per example and then averaged, with the error over seeds; refinement made the rest. Left out, as "
        f"their loss did not fall: {skipped:,} of {skipped + totals['examples'].sum():,} examples."
    )
    title = "Refinement contribution: % of the loss decrease made by the fit"
    notes = [note, *notes] if sections else ["No finished cell was refined."]
    return Table("refinement", title, columns, sections, notes, contributions)


def wall_clock_table(times: pd.DataFrame) -> Table:
    timed = times["n"].where(times["seeds"] > 0, 0)
    largest = timed.groupby([times["problem"], times["method"]]).transform("max")
    shown = times[timed == largest].drop_duplicates([*ROW_KEY, "machine", "budget"], keep="last")
    phases = phase_names(times)
    phases |= {"unnamed_seconds": "unnamed"} if phases else {}
    letters = machine_letters(times["machine"].dropna())
    budgets = sorted(set(times["budget"].dropna()))

    def row(record: Any) -> list[str]:
        seconds = [amount(record[name]) for name in ("fit_seconds", *phases, "refine_seconds", "seconds")]
        cells = [marked(record), str(record["n"]), *seconds]
        cells += [letters.get(record["machine"], NOTHING)] * (len(letters) > 1)
        return cells + [record["budget"] if record["seeds"] else NOTHING] * (len(budgets) > 1)

    columns = [METHOD, Column("N"), Column("Fit"), *(Column(name, "Of the fit") for name in phases.values())]
    columns += [Column("Refine"), Column("Total")]
    columns += [Column("Machine")] * (len(letters) > 1) + [Column("Budget")] * (len(budgets) > 1)
    notes = ["Mean over seeds at each method's largest N.", *machine_note(letters), *gap_note(shown)]
    if len(budgets) == 1 and budgets != [NO_BUDGET]:
        notes.append(f"Budget: {budgets[0]} simulator calls per example.")
    title = "Wall clock by phase, seconds per cell"
    return Table("wall_clock", title, columns, sections_by_problem(shown, row), notes, times)


def _by_size(frame: pd.DataFrame, value: str, most: int) -> tuple[list[Column], list[Section], list[str]]:
    every = sorted(set(frame["n"]) - {ALL})
    sizes = every
    if len(every) > most:
        spread = [every[round(index)] for index in np.linspace(0, len(every) - 1, most)]
        sizes = _PAPER_SIZES if most == len(_PAPER_SIZES) and set(_PAPER_SIZES) <= set(every) else spread
    texts = {
        (record["problem"], record["method"], record["n"]): percent(record[value], record[f"{value}_error"])
        for record in frame.to_dict("records")
    }

    def row(record: Any) -> list[str]:
        return [marked(record), *(texts.get((record["problem"], record["method"], n), "") for n in sizes)]

    totals = frame[frame["n"] == ALL]
    notes = gap_note(totals)
    if hidden := set(every) - set(sizes):
        which = f"N = {number_ranges(hidden)}" if len(hidden) < 10 else f"{len(hidden)} more sizes"
        notes.append(f"The report's CSV file also has {which}.")
    return [METHOD, *(Column(f"N={n}") for n in sizes)], sections_by_problem(totals, row), notes


def _has_gaps(record: Any) -> bool:
    return any(record.get(kind, 0) > 0 for kind in ("failed", "missing", "unpaired"))


def marked(record: Any) -> str:
    return gap_marked(record["method"], _has_gaps(record))


def gap_note(shown: pd.DataFrame) -> list[str]:
    if not any(_has_gaps(record) for record in shown.to_dict("records")):
        return []
    cause = "its own or the baseline's" if "unpaired" in shown else "as the CSV file counts"
    return [f"{GAP_MARK} Over finished cells only: some failed or are missing, {cause}."]
