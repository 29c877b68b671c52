"""The tables of better and equal, of the share solved, and of the refinement contribution."""

from dataclasses import replace

import numpy as np
import pandas as pd

from analysis.statistics.averages import ALL, ROW_KEY
from analysis.statistics.coverage import GAPS
from analysis.tables.numbers import percent
from analysis.tables.shared import MARKED_METHOD, SOLVED_NOTES, gap_note
from analysis.tables.table import Column, ReportTable, make_table
from analysis.text import number_ranges

_PAPER_SIZES = [4, 8, 32, 128]


def better_equal_table(
    outcomes: pd.DataFrame, solved: pd.DataFrame, baseline: str, ties: str, solved_by: str
) -> ReportTable:
    """Lay out the frames of `better_equal` and `share_solved`. Only the latter has a row for the baseline."""
    fit, final = (outcomes[(outcomes["n"] == ALL) & (outcomes["stage"] == stage)] for stage in ("fit", "final"))
    rows = solved[solved["n"] == ALL].merge(final.drop(columns=GAPS), how="left", on=ROW_KEY)

    def score(method: str, value: float, error: float) -> str:
        return "baseline" if method == baseline else percent(value, error)

    before, after = "Before refinement", "After refinement"
    columns = [
        replace(MARKED_METHOD, source=("method", *GAPS, "unpaired")),
        Column("Better", "better", percent, before).looked_up_in(fit),
        Column("Equal", "equal", percent, before).looked_up_in(fit),
        Column("Better", "better", percent, after),
        Column("Equal", "equal", percent, after),
        Column("Score", ("method", "score", "score_error"), score, after),
        Column("Solved", "solved", percent, after),
    ]
    meaning = f"Mean over seeds and sizes, with {ties} ties. Score: better + equal / 2."
    error = (
        "±: the paper's error over K seeds, sqrt(sum of squared deviations) / K. "
        "The usual standard error is larger, by the factor sqrt(K / (K - 1))."
    )
    title = f"Better than or equal to {baseline}, % of examples"
    notes = [meaning, error if final["score_error"].notna().any() else None, SOLVED_NOTES[solved_by], gap_note(rows)]
    return make_table("better_equal", title, columns, rows, notes, outcomes)


def solved_table(solved: pd.DataFrame, max_sizes: int, solved_by: str) -> ReportTable:
    return _by_size("solved", "Share solved, % of examples", solved, "solved", max_sizes, SOLVED_NOTES[solved_by])


def refinement_table(contributions: pd.DataFrame, max_sizes: int) -> ReportTable:
    totals = contributions[contributions["n"] == ALL]
    skipped = totals["no_decrease"].sum()
    note = (
        "Per example and then averaged, with the error over seeds; refinement made the rest. Left out, as "
        f"their loss did not fall: {skipped:,} of {skipped + totals['examples'].sum():,} examples."
    )
    if totals.empty:
        note = "No finished cell was refined."
    title = "Refinement contribution: % of the loss decrease made by the fit"
    return _by_size("refinement", title, contributions, "contribution", max_sizes, note)


def _by_size(name: str, title: str, frame: pd.DataFrame, value: str, max_sizes: int, note: str) -> ReportTable:
    """Make a table with a column of `value` for each size. Of too many sizes, it shows the paper's or a spread."""
    sizes = every = sorted(set(frame["n"]) - {ALL})
    if len(_PAPER_SIZES) == max_sizes and set(_PAPER_SIZES) <= set(every):
        sizes = _PAPER_SIZES
    elif len(every) > max_sizes:
        sizes = [every[round(index)] for index in np.linspace(0, len(every) - 1, max_sizes)]
    source, rows = (value, f"{value}_error"), frame[frame["n"] == ALL]
    columns = [Column(f"N={n}", source, percent).looked_up_in(frame[frame["n"] == n], default="") for n in sizes]
    notes = [note, gap_note(rows)]
    if hidden := set(every) - set(sizes):
        which = f"N = {number_ranges(hidden)}" if len(hidden) < 10 else f"{len(hidden)} more sizes"
        notes.append(f"The report's CSV file also has {which}.")
    return make_table(name, title, [MARKED_METHOD, *columns], rows, notes, frame)
