"""Tables of parameter error, of generalisation and of the anytime profiles."""

from typing import Any

import pandas as pd

from analysis.statistics.averages import ALL, ROW_KEY
from analysis.statistics.caveats import listed
from analysis.tables.layouts import METHOD, SOLVED, gap_note, marked
from analysis.tables.table import Column, Table, decimal, percent, sections_by_problem

_ERROR = "Error: the root mean square over parameters of (x - truth) / range, as a mean over examples and seeds."
_MOST_BUDGETS = 8


def parameter_error_table(errors: pd.DataFrame) -> Table:
    means = errors[errors["n"] == ALL]
    fit = means.loc[means["stage"] == "fit", [*ROW_KEY, "error"]].rename(columns={"error": "fit_error"})
    shown = means[means["stage"] == "final"].merge(fit, on=ROW_KEY)

    def row(record: Any) -> list[str]:
        return [marked(record), *(decimal(record[name]) for name in ("blind", "fit_error", "error"))]

    columns = [METHOD, Column("Start"), Column("Before", "Refinement"), Column("After", "Refinement")]
    notes = [f"{_ERROR} Sizes weigh the same.", *gap_note(shown), *_lack_note(shown, "their problem's ranges")]
    return Table("parameter_error", "Parameter error", columns, sections_by_problem(shown, row), notes, errors)


def generalisation_table(predictions: pd.DataFrame) -> Table:
    def row(record: Any) -> list[str]:
        names = ("seen_loss", "seen_error", "loss", "error")
        return [marked(record), str(record["n"]), *(decimal(record[name]) for name in names)]

    columns = [METHOD, Column("N")]
    columns += [Column(title, group) for group in ("Its own examples", "Fresh examples") for title in ("Loss", "Error")]
    notes = [
        f"The trained network's prediction, with no simulation or refinement. Loss: the median. {_ERROR}",
        *gap_note(predictions),
        *_lack_note(predictions, "a score of their network"),
    ]
    sections = sections_by_problem(predictions[predictions["seeds"] > 0], row)
    return Table("generalisation", "Generalisation", columns, sections, notes, predictions)


def profiles_table(profiles: pd.DataFrame, rule: str) -> Table:
    largest = at_largest_size(profiles)
    every = sorted(set(largest["calls"]))
    budgets = [
        calls for calls in every if (str(calls)[0] in "13" and not str(calls)[1:].strip("0")) or calls == every[-1]
    ]
    budgets = budgets[-_MOST_BUDGETS:]
    # A curve stays level once its cell has ended.
    wide = largest.pivot(index=[*ROW_KEY, "n"], columns="calls", values="solved").ffill(axis=1)
    shown = largest.drop_duplicates(ROW_KEY)

    def row(record: Any) -> list[str]:
        shares = wide.loc[record["problem"], record["method"], record["n"]]
        return [marked(record), str(record["n"]), *(percent(shares[calls]) for calls in budgets)]

    columns = [METHOD, Column("N"), *(Column(f"{calls:,}", "Calls per example") for calls in budgets)]
    lacks = _lack_note(profiles.drop_duplicates([*ROW_KEY, "n"]), "their improvements")
    notes = [SOLVED[rule], *gap_note(shown), *lacks]
    return Table(
        "profiles",
        "Share solved as the calls are spent, % of examples",
        columns,
        sections_by_problem(shown, row),
        notes,
        profiles,
    )


def at_largest_size(profiles: pd.DataFrame) -> pd.DataFrame:
    """Each problem's profiles at the largest size that the most methods have one for."""
    known = profiles.dropna(subset="solved")
    counts = known.groupby(["problem", "n"], as_index=False)["method"].nunique()
    sizes = counts.sort_values(["method", "n"]).drop_duplicates("problem", keep="last")
    return known.merge(sizes[["problem", "n"]], on=["problem", "n"])


def _lack_note(rows: pd.DataFrame, what: str) -> list[str]:
    lacking = rows[rows["lacking"] > 0]
    methods = listed(sorted(set(lacking["method"])))
    return [f"Left out: {lacking['lacking'].sum():,} cells of {methods}, which were stored without {what}."] * bool(
        len(lacking)
    )
