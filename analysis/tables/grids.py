"""The table of each grid's settings."""

from typing import Any

import pandas as pd

from analysis.tables.standings import board_sections, interval_text
from analysis.tables.table import NOTHING, Column, Table, amount, decimal, percent


def grids_table(settings: pd.DataFrame) -> Table:
    has_errors, has_gaps = settings["error"].notna().any(), (settings["failed"] + settings["missing"]).any()

    def row(record: Any) -> list[str]:
        solved = [percent(record["solved"]), interval_text(record, "solved", percent, NOTHING)]
        texts = [record["method"], f"best of {record['tried']}" * record["best"], *solved]
        texts += [decimal(record["error"])] * int(has_errors) + [amount(record["calls"])]
        return texts + [str(record["failed"] + record["missing"] or "")] * int(has_gaps)

    columns = [Column("Method", numeric=False), Column("Of its grid", numeric=False)]
    columns += [Column("Solved %"), Column("95% interval"), *[Column("Error")] * int(has_errors), Column("Calls")]
    columns += [Column("No result")] * int(has_gaps)
    note = (
        "The best setting is picked on the seeds that it is scored on, so its figure is too high, and the more so "
        "the more were tried. Run it on other seeds before comparing it with a method that was not tuned."
    )
    return Table("grids", "Settings of each grid", columns, board_sections(settings, row), [note], settings)
