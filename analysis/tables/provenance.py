"""The tables of how the results were made, and of what is missing."""

import json

import pandas as pd

from analysis.loading.identity import is_built_in, versions_of
from analysis.statistics.averages import ROW_KEY, SIZE_KEY
from analysis.statistics.coverage import GAPS
from analysis.tables.shared import METHOD, SIZE
from analysis.tables.table import Column, ReportTable, make_table, text_column
from analysis.text import number_ranges

_MAX_ERROR_LENGTH = 160
_CELLS = Column("Cells", "cells")


def gaps_table(cells: pd.DataFrame) -> ReportTable:
    """List the rows of `coverage` that have no result."""
    gaps = cells[cells["status"] != "ok"].drop(columns=GAPS)
    groups = gaps.assign(cause=gaps["error"].map(_cause)).groupby([*SIZE_KEY, "status", "cause"], as_index=False)
    texts = [text_column("Seeds", "seed"), text_column("Status", "status"), text_column("Cause", "cause")]
    rows, notes = groups["seed"].agg(number_ranges), ["Running the sweep again computes only these."]
    return make_table("missing", "Cells without a result", [METHOD, SIZE, *texts], rows, notes, gaps)


def setup_table(cells: pd.DataFrame) -> ReportTable:
    """List the sizes, seeds, budget and options of each method on each problem, from `costs_by_cell`."""
    versions = {
        row["fingerprint"]: versions_of(row, "method").get(row["method_name"], 1)
        for row in cells.drop_duplicates("fingerprint").to_dict("records")
        if is_built_in(row, "method")
    }
    cells = cells.assign(method_version=cells["fingerprint"].map(versions).astype("Int64"))
    problem, method = ([f"{kind}_name", f"{kind}_version", f"{kind}_options"] for kind in ROW_KEY)
    groups = cells.groupby([*ROW_KEY, *problem, *method, "budget", "refinement"], as_index=False, dropna=False)
    setups = groups.agg(
        sizes=("n", number_ranges), seeds=("seed", number_ranges), cells=("n", "size"), exhausted=("exhausted", "sum")
    ).astype({"exhausted": int})

    def budget(calls: str, exhausted: int) -> str:
        return f"{calls}, used up in {exhausted} cells" if exhausted else calls

    def options(label: str, name: str, version: int | None, values: str) -> str:
        prefix = "" if name == label else f"{name}: "
        return prefix + ("" if pd.isna(version) else f"version {version}, ") + _json_pairs(values)

    columns = [
        METHOD,
        text_column("N", "sizes"),
        text_column("Seeds", "seeds"),
        _CELLS,
        text_column("Budget", ("budget", "exhausted"), budget),
        text_column("Refinement", "refinement", shown=(setups["refinement"] != "bfgs").any()),
        text_column("Options", ("method", *method), options),
    ]
    notes = [
        f"{row.problem}: {row.problem_name} version {row.problem_version}, {_json_pairs(row.problem_options)}."
        for row in setups.drop_duplicates("problem").itertuples()
    ]
    return make_table("setup", "Grid and options", columns, setups, notes)


def software_table(cells: pd.DataFrame) -> ReportTable:
    """List the machines, commits and package versions, from `costs_by_cell`."""
    groups = cells.fillna({"commit": "unknown", "versions": "{}"}).groupby(["machine", "commit", "versions"])
    rows = groups.agg(cells=("n", "size"), seconds=("seconds", "sum")).reset_index()
    columns = [
        text_column("Commit", "commit", lambda commit: commit[:12]),
        _CELLS,
        Column("Seconds", "seconds", "{:,.0f}".format),
        text_column("Versions", "versions", lambda versions: _json_pairs(versions, " ")),
    ]
    notes = ["Seconds: fit and refinement, summed over cells."]
    return make_table("software", "Hardware and software", columns, rows, notes, section="machine")


def _json_pairs(text: str, separator: str = "=") -> str:
    pairs = json.loads(text) if isinstance(text, str) else {}
    return ", ".join(f"{name}{separator}{value}" for name, value in sorted(pairs.items())) or "no options"


def _cause(error: object) -> str:
    """Return the line of an error message or a traceback that names the cause."""
    lines = error.strip().splitlines() if isinstance(error, str) else []
    if not lines:
        return ""
    line = lines[-1] if lines[0].startswith("Traceback") else lines[0]
    return line if len(line) <= _MAX_ERROR_LENGTH else f"{line[:_MAX_ERROR_LENGTH]}..."
