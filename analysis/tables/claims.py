"""The table of the paper's claims."""

from math import isinf
from typing import Any

import pandas as pd

from analysis.published import CREDIT
from analysis.published.claims import PERCENT, POINTS
from analysis.tables.standings import interval_text
from analysis.tables.table import GAP_MARK, NOTHING, Column, Section, Table, gap_marked


def claims_table(claims: pd.DataFrame) -> Table:
    columns = [
        Column("Problem", numeric=False),
        Column("The paper", numeric=False),
        Column("We measure", numeric=False),
    ]
    columns += [Column("Holds if"), Column("Ours"), Column("95% interval"), Column("Verdict", numeric=False)]
    sections = [
        Section(claim, [_row(record) for record in rows.to_dict("records")])
        for claim, rows in claims.groupby("claim", sort=False)
    ]
    notes = [
        "A claim holds if the whole interval lies where the claim needs it, and does not hold if none of it does. "
        "A percentage may be 10 points from the paper's, and a speed-up may be half of it.",
        "Intervals are over the seeds that have every size. Scores use exact ties, unless they say otherwise. "
        "Times depend on the hardware.",
        "A claim is left out if its cells were not run, had a budget, were refined otherwise than in the paper, or "
        "were timed on different machines.",
        *[f"{GAP_MARK} Some cells failed or are missing, so there is no verdict."] * bool(claims["gaps"].any()),
        f"The claims are from {CREDIT}, in our words.",
    ]
    return Table("claims", "The paper's claims", columns, sections, notes, claims)


def _row(record: Any) -> list[str]:
    unit, least, most = record["unit"], record["holds_from"], record["holds_to"]

    def number(value: float) -> str:
        return {PERCENT: f"{value:.1f}", POINTS: f"{value:+.1f}"}.get(unit, f"{value:.2f}")

    region = f"over {least:g}" if isinf(most) else f"under {most:g}" if isinf(least) else f"{least:g} to {most:g}"
    measure = record["measure"] + {PERCENT: ", %", POINTS: ", in points"}.get(unit, "")
    ours = NOTHING if pd.isna(record["ours"]) else number(record["ours"])
    interval = interval_text({"ours_low": record["low"], "ours_high": record["high"]}, "ours", number, NOTHING)
    return [
        gap_marked(record["problem"], record["gaps"]),
        record["paper"],
        measure,
        region,
        ours,
        interval,
        record["verdict"],
    ]
