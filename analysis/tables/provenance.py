"""Tables of how the numbers were made, and of what is missing."""

import json
from typing import Any

import pandas as pd

from analysis.loading.identity import is_built_in, versions_of
from analysis.results import Results
from analysis.statistics.averages import ROW_KEY
from analysis.statistics.costs import costs_by_cell
from analysis.statistics.ranking import number_ranges
from analysis.tables.table import Column, Section, Table, sections_by_problem

_LONGEST_ERROR = 160


def gaps_table(cells: pd.DataFrame) -> Table:
    """`cells` is a frame of `coverage`."""
    gaps = cells[cells["status"] != "ok"]
    causes = gaps.assign(cause=[_cause(error) for error in gaps["error"]])
    key = [*ROW_KEY, "n", "status", "cause"]
    shown = causes.groupby(key, as_index=False)["seed"].agg(number_ranges)

    def row(record: Any) -> list[str]:
        return [record["method"], str(record["n"]), record["seed"], record["status"], record["cause"]]

    columns = [_text("Method"), Column("N"), _text("Seeds"), _text("Status"), _text("Cause")]
    notes = ["Running the sweep again computes only these."]
    return Table("missing", "Cells without a result", columns, sections_by_problem(shown, row), notes, gaps)


def setup_table(results: Results) -> Table:
    """The grid, budget and options of each method on each problem."""
    cells = costs_by_cell(results)
    kinds = cells.drop_duplicates("fingerprint").to_dict("records")
    versions = {
        row["fingerprint"]: versions_of(row, "method").get(row["method_name"], 1)
        for row in kinds
        if is_built_in(row, "method")
    }
    cells["method_version"] = cells["fingerprint"].map(versions).astype("Int64")
    key = [
        *ROW_KEY,
        "problem_name",
        "problem_version",
        "problem_options",
        "method_name",
        "method_version",
        "method_options",
    ]
    groups = cells.groupby([*key, "budget"], as_index=False, dropna=False)
    setups = groups.agg(
        sizes=("n", number_ranges),
        seeds=("seed", number_ranges),
        cells=("n", "size"),
        exhausted=("exhausted", "sum"),
    ).astype({"exhausted": int})

    def row(record: Any) -> list[str]:
        name = "" if record["method_name"] == record["method"] else f"{record['method_name']}: "
        name += "" if pd.isna(record["method_version"]) else f"version {record['method_version']}, "
        budget = record["budget"] + f", used up in {record['exhausted']} cells" * (record["exhausted"] > 0)
        grid = [record["sizes"], record["seeds"], str(record["cells"])]
        return [record["method"], *grid, budget, name + _pairs(record["method_options"])]

    columns = [
        _text("Method"),
        _text("N"),
        _text("Seeds"),
        Column("Cells"),
        _text("Budget"),
        _text("Options"),
    ]
    notes = [
        f"{row.problem}: {row.problem_name} version {row.problem_version}, {_pairs(row.problem_options)}."
        for row in setups.drop_duplicates("problem").itertuples()
    ]
    return Table("setup", "Grid and options", columns, sections_by_problem(setups, row), notes, setups)


def software_table(results: Results) -> Table:
    cells = costs_by_cell(results).fillna({"commit": "unknown", "versions": "{}"})
    kinds = cells.groupby(["machine", "commit", "versions"], as_index=False).agg(
        cells=("n", "size"), seconds=("seconds", "sum")
    )
    sections = [
        Section(
            machine,
            [
                [row.commit[:12], str(row.cells), f"{row.seconds:,.0f}", _pairs(row.versions, " ")]
                for row in rows.itertuples()
            ],
        )
        for machine, rows in kinds.groupby("machine")
    ]
    columns = [_text("Commit"), Column("Cells"), Column("Seconds"), _text("Versions")]
    notes = ["Seconds: fit and refinement, summed over cells."]
    return Table("software", "Hardware and software", columns, sections, notes, kinds)


def _text(title: str) -> Column:
    return Column(title, numeric=False)


def _pairs(text: str, joint: str = "=") -> str:
    pairs = json.loads(text) if isinstance(text, str) else {}
    return ", ".join(f"{name}{joint}{value}" for name, value in sorted(pairs.items())) or "no options"


def _cause(error: object) -> str:
    lines = error.strip().splitlines() if isinstance(error, str) else []
    if not lines:
        return ""
    line = lines[-1] if lines[0].startswith("Traceback") else lines[0]
    return line if len(line) <= _LONGEST_ERROR else f"{line[:_LONGEST_ERROR]}..."
