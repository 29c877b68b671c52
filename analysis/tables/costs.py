"""The tables of seconds, and of the share solved against simulator calls."""

import re

import pandas as pd

from analysis.statistics.averages import ROW_KEY, SIZE_KEY
from analysis.statistics.costs import NO_BUDGET
from analysis.statistics.coverage import at_largest_size
from analysis.tables.numbers import DASH, percent, three_digits
from analysis.tables.shared import (
    MARKED_METHOD,
    SIZE,
    SOLVED_NOTES,
    gap_note,
    lacking_note,
    machine_letters,
    machine_notes,
)
from analysis.tables.table import Column, ReportTable, make_table

PHASES = "Of the fit"
_MAX_BUDGETS = 8


def profiles_table(profiles: pd.DataFrame, solved_by: str) -> ReportTable:
    largest = at_largest_size(profiles.dropna(subset="solved"))
    every = sorted(set(largest["calls"]))
    budgets = [calls for calls in every if re.fullmatch("[13]0*", str(calls)) or calls == every[-1]]
    columns = [MARKED_METHOD, SIZE]
    for calls in budgets[-_MAX_BUDGETS:]:
        # A problem whose cells ended sooner keeps its last share.
        latest = largest[largest["calls"] <= calls].drop_duplicates(ROW_KEY, keep="last")
        columns.append(Column(f"{calls:,}", "solved", percent, "Calls per example").looked_up_in(latest))
    rows = largest.drop_duplicates(ROW_KEY)
    lacking = lacking_note(profiles.drop_duplicates(SIZE_KEY), "their improvements")
    title = "Share solved as the calls are spent, % of examples"
    return make_table("profiles", title, columns, rows, [SOLVED_NOTES[solved_by], gap_note(rows), lacking], profiles)


def wall_clock_table(times: pd.DataFrame) -> ReportTable:
    never_timed = times.groupby(ROW_KEY)["seeds"].transform("max") == 0
    rows = at_largest_size(times[(times["seeds"] > 0) | never_timed], ROW_KEY)
    phases = [column for column in times if column.startswith("phase_")]
    letters, budgets = machine_letters(times["machine"].dropna()), sorted(set(times["budget"].dropna()))
    columns = [
        MARKED_METHOD,
        SIZE,
        Column("Fit", "fit_seconds", three_digits),
        *(Column(name.removeprefix("phase_").removesuffix("_seconds"), name, three_digits, PHASES) for name in phases),
        Column("unnamed", "unnamed_seconds", three_digits, PHASES, shown=bool(phases)),
        Column("Refine", "refine_seconds", three_digits),
        Column("Total", "seconds", three_digits),
        Column("Machine", "machine", lambda machine: letters.get(machine, DASH), shown=len(letters) > 1),
        Column("Budget", "budget", shown=len(budgets) > 1),
    ]
    notes = ["Mean over seeds at each method's largest N.", *machine_notes(letters), gap_note(rows)]
    if len(budgets) == 1 and budgets != [NO_BUDGET]:
        notes.append(f"Budget: {budgets[0]} simulator calls per example.")
    return make_table("wall_clock", "Wall clock by phase, seconds per cell", columns, rows, notes, times)
