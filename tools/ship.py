"""`make ship FROM=results/hard`: replace the shipped folder of that name, leaving out what no report shows."""

import shutil
import sys
import tempfile
from dataclasses import asdict, replace
from pathlib import Path

import pyarrow.compute as pc

import analysis
from analysis.loading.folder import SHIPPED, Folder, portrait_file, read_runs
from analysis.loading.identity import is_built_in
from analysis.loading.parts import read_table
from analysis.schema import CELL_KEY
from analysis.statistics.accuracy import errors_by_cell
from harness.commands.merge import merge_folders
from harness.planning.sweep_file import preset_names
from harness.storage.files import write_json, write_table
from tools.thinning import thinned


def _remove_measured_curves(folder: Folder) -> None:
    """Remove the measurement that a problem's picture shows, and its researcher's fit."""
    cells = analysis.load(folder.root).cells.dropna(subset="measurements")
    for label, fingerprint in set(zip(cells["problem"], cells["problem_fingerprint"], strict=True)):
        if table := read_table(folder, file := portrait_file(label, fingerprint)):
            write_table(folder, file, table.filter((pc.field("panel") != "target") & (pc.field("name") != "truth")))


def _compress_records(folder: Folder) -> None:
    """Compress the run records, and remove from them the path of a data file on this machine."""
    for name, record in read_runs(folder).items():
        Path(folder.path(f"runs/{name}")).unlink()
        planned = [replace(each, data_file=None) for each in record.planned]
        write_json(folder, f"runs/{name.removesuffix('.gz')}.gz", asdict(replace(record, planned=planned)))


def ship(source: Path, target: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        made = Path(scratch, target.name)
        errors = errors_by_cell(analysis.load(source))
        merge_folders([str(source)], str(made), lambda rows: thinned(rows, errors))
        _remove_measured_curves(Folder.at(made))
        _compress_records(Folder.at(made))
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
