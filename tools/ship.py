"""`make ship FROM=results/hard`: replace the shipped folder of that name, leaving out what no report shows."""

import shutil
import sys
import tempfile
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

import analysis
from analysis.loading.folder import SHIPPED, Folder, portrait_file, read_runs
from analysis.loading.identity import is_built_in
from analysis.loading.parts import Rows, read_table
from analysis.schema import CELL_KEY
from analysis.statistics.accuracy import errors_by_cell
from analysis.statistics.comparison import reaches
from harness.commands.merge import merge_folders
from harness.planning.sweep_file import preset_names
from harness.storage.files import write_json, write_table


def thinned(rows: Rows) -> Rows:
    """Keep the estimates only for the first example of seed 0, and the improvements only where a profile uses them."""
    curves, examples = rows.curves, rows.examples
    first = pc.list_slice(curves["estimates"], 0, 1)
    curves = _with_column(curves, "estimates", first, kept=pc.equal(curves["seed"], 0))
    by_error = rows.cells.filter(pc.field("judged_by") == "error")["problem"].unique()
    has_profile = pc.and_(examples["improved_at"].is_valid(), pc.invert(pc.is_in(examples["problem"], by_error)))
    owner, solving = _solving_improvements(rows)
    offsets = np.searchsorted(owner[solving], np.arange(len(examples) + 1))
    for name in ("improved_at", "improved_to"):
        values = pc.list_flatten(examples[name]).combine_chunks().filter(solving)
        examples = _with_column(examples, name, pa.ListArray.from_arrays(offsets, values), kept=has_profile)
    return replace(rows, curves=curves, examples=examples)


def without_fit_x(rows: Rows, errors: pd.DataFrame) -> Rows:
    """Leave out `fit_x` where it equals `x`, and before restarts. Those cells keep its mean error from `errors`."""
    cells = rows.cells.select([*CELL_KEY, "refined", "refinement"]).to_pandas().merge(errors, how="left")
    has_restarts = cells["refinement"] == "restarts"
    cells["kept"] = cells["refined"] & ~has_restarts
    kept = rows.examples.select(CELL_KEY).to_pandas().merge(cells, how="left")["kept"]
    return replace(
        rows,
        cells=_with_column(rows.cells, "fit_error", pa.array(cells["fit_error"]), pa.array(has_restarts)),
        examples=_with_column(rows.examples, "fit_x", rows.examples["fit_x"], pa.array(kept)),
    )


def _solving_improvements(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Return each improvement's example, and whether it reaches the reference loss. No report shows the others."""
    goals = rows.examples.select([*CELL_KEY, "reference_loss"]).to_pandas()
    goals = goals.merge(rows.cells.select([*CELL_KEY, "tie_atol", "tie_rtol"]).to_pandas(), how="left")
    losses = rows.examples["improved_to"].combine_chunks()
    owner = pc.list_parent_indices(losses).to_numpy()
    goal, atol, rtol = goals[["reference_loss", "tie_atol", "tie_rtol"]].to_numpy(float)[owner].T
    return owner, ~np.isfinite(goal) | reaches(losses.flatten().to_numpy(), goal, atol, rtol)


def _with_column(table: pa.Table, name: str, values: pa.Array, kept: pa.ChunkedArray) -> pa.Table:
    field = table.schema.field(name)
    column = pc.if_else(kept, values.cast(field.type), pa.scalar(None, field.type))
    return table.set_column(table.schema.get_field_index(name), field, column)


def _remove_measured_data(folder: Folder) -> None:
    """Remove the measurement that a problem's picture shows, and the path of the data file on this machine."""
    cells = analysis.load(folder.root).cells.dropna(subset="measurements")
    for label, fingerprint in set(zip(cells["problem"], cells["problem_fingerprint"], strict=True)):
        if table := read_table(folder, file := portrait_file(label, fingerprint)):
            write_table(folder, file, table.filter(pc.field("panel") != "target"))
    for name, record in read_runs(folder).items():
        planned = [replace(each, data_file=None) for each in record.planned]
        write_json(folder, f"runs/{name}", asdict(replace(record, planned=planned)))


def ship(source: Path, target: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        made = Path(scratch, target.name)
        errors = errors_by_cell(analysis.load(source))[[*CELL_KEY, "fit_error"]]
        merge_folders([str(source)], str(made), lambda rows: without_fit_x(thinned(rows), errors))
        _remove_measured_data(Folder.at(made))
        shutil.rmtree(target, ignore_errors=True)
        shutil.copytree(made, target, ignore=shutil.ignore_patterns(".*"))


def refusal(source: Path, shipped: Path) -> str | None:
    """Return the reason why this folder may not replace the shipped one of its name, if there is one."""
    if source.name not in preset_names():
        return f"{source}: a shipped folder has the name of its preset"
    cells = analysis.load(source).cells
    for row in cells.drop_duplicates(["problem", "method"]).to_dict("records"):
        if not (is_built_in(row, "problem") and is_built_in(row, "method")):
            return f"{source}: {row['method']} on {row['problem']} is not built in; `jpobench remove` sets it aside"
    if (shipped / source.name).is_dir():
        done = cells.loc[cells["status"] == "ok", CELL_KEY]
        before = analysis.load(shipped / source.name).cells[CELL_KEY]
        if lost := len(before) - len(before.merge(done)):
            return f"{source}: it lacks {lost} of the shipped cells; to drop them, delete the shipped folder first"
    return None


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("name one result folder, as in: make ship FROM=results/hard")
    folder = Path(sys.argv[1]).resolve()
    try:
        if reason := refusal(folder, SHIPPED):
            sys.exit(reason)
        ship(folder, SHIPPED / folder.name)
    except analysis.ResultsError as error:
        sys.exit(str(error))
