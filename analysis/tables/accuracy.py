"""The tables of parameter error and of generalisation."""

import pandas as pd

from analysis.statistics.averages import ALL
from analysis.tables.numbers import decimal
from analysis.tables.shared import MARKED_METHOD, SIZE, gap_note, lacking_note
from analysis.tables.table import Column, ReportTable, make_table

_ERROR = "Error: the root mean square over parameters of (x - truth) / range, as a mean over examples and seeds."


def parameter_error_table(errors: pd.DataFrame) -> ReportTable:
    fit, final = (errors[(errors["n"] == ALL) & (errors["stage"] == stage)] for stage in ("fit", "final"))
    columns = [
        MARKED_METHOD,
        Column("Start", "blind", decimal),
        Column("Before", "error", decimal, "Refinement").looked_up_in(fit),
        Column("After", "error", decimal, "Refinement"),
    ]
    notes = [f"{_ERROR} Sizes weigh the same.", gap_note(final), lacking_note(final, "their problem's ranges")]
    return make_table("parameter_error", "Parameter error", columns, final, notes, errors)


def generalisation_table(scores: pd.DataFrame) -> ReportTable:
    columns = [MARKED_METHOD, SIZE]
    for prefix, group in (("seen_", "Its own examples"), ("", "Fresh examples")):
        columns += [Column("Loss", f"{prefix}loss", decimal, group), Column("Error", f"{prefix}error", decimal, group)]
    meaning = f"The trained network's prediction, with no simulation or refinement. Loss: the median. {_ERROR}"
    notes = [meaning, gap_note(scores), lacking_note(scores, "a score of their network")]
    return make_table("generalisation", "Generalisation", columns, scores[scores["seeds"] > 0], notes, scores)
