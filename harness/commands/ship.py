"""`make ship FROM=results/hard`: replace the shipped folder of that name, leaving out what no report shows."""

import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from analysis.loading.folder import SHIPPED
from analysis.loading.parts import Rows
from harness.commands.merge import merge_folders


def thinned(rows: Rows) -> Rows:
    """Estimates stay for the first example of seed 0, and improvements on the problems that have profiles."""
    curves, examples = rows.curves, rows.examples
    first = pc.list_slice(curves["estimates"], 0, 1)
    curves = _with_column(curves, "estimates", first, kept=pc.equal(curves["seed"], 0))
    by_error = rows.cells.filter(pc.field("judged_by") == "error")["problem"].unique()
    for name in ("improved_at", "improved_to"):
        examples = _with_column(examples, name, examples[name], kept=pc.invert(pc.is_in(examples["problem"], by_error)))
    return replace(rows, curves=curves, examples=examples)


def _with_column(table: pa.Table, name: str, values: pa.ChunkedArray, kept: pa.ChunkedArray) -> pa.Table:
    field = table.schema.field(name)
    column = pc.if_else(kept, values.cast(field.type), pa.scalar(None, field.type))
    return table.set_column(table.schema.get_field_index(name), field, column)


def ship(source: Path, target: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        merge_folders([str(source)], scratch, thinned)
        shutil.rmtree(target, ignore_errors=True)
        shutil.copytree(scratch, target, ignore=shutil.ignore_patterns(".*"))


if __name__ == "__main__":
    for folder in map(Path, sys.argv[1:]):
        ship(folder, SHIPPED / folder.name)
