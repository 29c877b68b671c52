"""`jpobench merge`: several result folders as one, in few and compact files."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from analysis.load_folder import Folder, Key
from analysis.load_parts import Rows
from analysis.loading import load
from analysis.schema import CELL_KEY, TABLES
from analysis.statistics.coverage import check_comparable
from harness.errors import RunError
from harness.lock import locked
from harness.store import Stored, new_part_name, read_cells, read_index, set_aside, write_part
from harness.writing import check_destination, mark, write

_MOST_CELLS = 500
_MOST_EXAMPLES = 100_000


def merge_folders(locations: Sequence[str], out: str) -> int:
    """Add these folders to `out`, which may hold results already. Returns its number of cells."""
    target, sources = Folder.at(out), [Folder.at(location) for location in locations]
    check_destination(target)
    check_comparable(load(*locations))
    with locked(target):
        index = read_index(target)
        if index.cells:
            load(out, *locations)
        chosen: dict[Key, tuple[Folder, Stored]] = {key: (target, cell) for key, cell in index.cells.items()}
        for source in sources:
            for key, cell in read_index(source).cells.items():
                if key not in chosen or chosen[key][1].status != "ok" == cell.status:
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
                write_part(target, new_part_name(), _in_order(Rows.joined(pieces)), compact=True)
        except OSError as error:
            raise RunError(f"{target.name}: cannot be written: {error.strerror or error}") from error
    return len(chosen)


def _batches(keys: list[Key]) -> Iterator[list[Key]]:
    """One problem's cells share their truths, which compress well side by side."""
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
    """What `target` has already, it keeps. The theory comes whole from one folder."""
    kinds = {"runs": ".json", "portraits": ".parquet"}
    if not target.files("theory", ".parquet"):
        kinds["theory"] = ".parquet"
    for subfolder, suffix in kinds.items():
        for name in sorted(set(source.files(subfolder, suffix)) - set(target.files(subfolder, suffix))):
            if (data := source.read(f"{subfolder}/{name}")) is not None:
                write(target, f"{subfolder}/{name}", data)
