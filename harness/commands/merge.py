"""`jpobench merge`: several result folders as one, in few and compact files."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

from analysis.loading.folder import RECORD_SUFFIXES, Folder, Key
from analysis.loading.load import combine, load
from analysis.loading.parts import Rows
from analysis.results import Results
from analysis.schema import CELL_KEY, TABLES
from analysis.statistics.coverage import check_comparable, finished
from harness.errors import RunError
from harness.planning.staleness import reconciled
from harness.storage.files import cannot_write, check_destination, mark, write
from harness.storage.lock import locked
from harness.storage.parts import (
    Stored,
    new_part_name,
    read_cells,
    read_index,
    set_aside,
    with_problem_fingerprints,
    write_part,
)

_MOST_CELLS = 500
_MOST_EXAMPLES = 100_000


def merge_folders(locations: Sequence[str], out: str, edit: Callable[[Rows], Rows] = lambda rows: rows) -> int:
    """Add these folders to `out`, which may hold results already. Returns its number of cells."""
    target, sources = Folder.at(out), [Folder.at(location) for location in locations]
    check_destination(target)
    loaded = [load(location) for location in locations]
    fingerprints = _problem_fingerprints(loaded, sources)
    with locked(target):
        index = read_index(target)
        if index.cells:
            fingerprints = _problem_fingerprints([load(out), *loaded], [target, *sources])
        chosen: dict[Key, tuple[Folder, Stored]] = {key: (target, cell) for key, cell in index.cells.items()}
        for source in sources:
            for key, cell in read_index(source).cells.items():
                if key not in chosen or (chosen[key][1].status != "ok" and cell.status == "ok"):
                    chosen[key] = source, cell
        incoming = sorted(key for key, (folder, _) in chosen.items() if folder is not target)
        try:
            mark(target)
            for source in sources:
                _copy_records(source, target)
            set_aside(target, index, [key for key in incoming if key in index.cells])
            for keys in _batches(incoming):
                pieces = (
                    rows
                    for source in sources
                    for rows in read_cells(source, {k: chosen[k][1].part for k in keys if chosen[k][0] is source})
                )
                joined = with_problem_fingerprints(Rows.joined(pieces), fingerprints)
                write_part(target, new_part_name(), edit(_in_order(joined)), compact=True)
        except OSError as error:
            raise RunError(cannot_write(target, error)) from error
    return len(chosen)


def _problem_fingerprints(results: list[Results], folders: list[Folder]) -> dict[str, str]:
    """Return the merged fingerprint of each problem's label. Raises ResultsError if the results are not comparable."""
    together = combine(*reconciled(results, folders))
    check_comparable(together)
    cells = finished(together)
    return dict(zip(cells["problem"], cells["problem_fingerprint"], strict=True))


def _batches(keys: list[Key]) -> Iterator[list[Key]]:
    """Group the cells into parts of one problem each. They share their true parameters, which compress well."""
    for _, of_problem in groupby(keys, key=lambda key: key[0]):
        batch, examples = [], 0
        for key in of_problem:
            batch.append(key)
            examples += key[2]
            if len(batch) == _MOST_CELLS or examples >= _MOST_EXAMPLES:
                yield batch
                batch, examples = [], 0
        if batch:
            yield batch


def _in_order(rows: Rows) -> Rows:
    order = [(column, "ascending") for column in CELL_KEY]
    return Rows(**{name: getattr(rows, name).sort_by(order) for name in TABLES})


def _copy_records(source: Folder, target: Folder) -> None:
    """Copy the run records and portraits that `target` lacks, and the theory's results if it has none."""
    kinds: dict[str, str | tuple[str, ...]] = {"runs": RECORD_SUFFIXES, "portraits": ".parquet"}
    if not target.files("theory", ".parquet"):
        kinds["theory"] = ".parquet"
    for subfolder, suffix in kinds.items():
        for name in sorted(set(source.files(subfolder, suffix)) - set(target.files(subfolder, suffix))):
            if (data := source.read(f"{subfolder}/{name}")) is not None:
                write(target, f"{subfolder}/{name}", data)
