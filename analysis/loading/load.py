"""Loading result folders as `Results`, and joining them."""

import os
import warnings
from collections.abc import Iterable

import pandas as pd
import pyarrow as pa

from analysis.errors import ResultsError
from analysis.loading.folder import Folder, Key, portrait_file, read_runs
from analysis.loading.identity import differences
from analysis.loading.labels import hidden_settings
from analysis.loading.parts import DamagedError, Rows, empty_table, keys_of, read_parts, read_table
from analysis.loading.unifying import unified
from analysis.results import Results, Run
from analysis.schema import CELL_KEY, PORTRAITS

_KEY_TYPES = {"problem": str, "method": str, "n": "int64", "seed": "int64"}


def load(*dirs: str | os.PathLike[str]) -> Results:
    """Read one or more result folders, and join them.

    A cell that several folders hold counts once, and a success is preferred to a failure. A folder that a run is
    writing to gives the cells that have finished so far.

    Parameters
    ----------
    *dirs : str or path-like
        The folders. Each is a local path, a pyarrow filesystem URI such as "s3://bucket/results", or
        "reference://NAME" for results that ship with the package.

    Returns
    -------
    Results
        The tables of all the folders.

    Raises
    ------
    ResultsError
        If no folder is given, or one cannot be read, holds no results or has a newer format. Also if a label stands for
        different problems or methods in two folders, or they hold the same cell with different losses.

    Warns
    -----
    UserWarning
        If a file is damaged. Its cells then count as missing.

    Examples
    --------
    >>> import analysis
    >>> results = analysis.load("reference://hard")
    >>> sorted(set(results.cells["problem"]))
    ['ivim', 'lorenz96', 'seismic', 'thin-film']
    """
    if not dirs:
        raise ResultsError("name at least one result folder")
    return combine(*(_load_folder(Folder.at(location)) for location in dirs))


def combine(*results: Results) -> Results:
    """Join several results under the rules that `load` describes."""
    if not results:
        raise ResultsError("there are no results to combine")
    results = tuple(unified(results))
    if len(results) == 1:
        return results[0]
    cells, examples, curves = (_stacked(results, table) for table in ("cells", "examples", "curves"))
    _check_comparable(cells[cells["status"] == "ok"])
    _check_no_conflict(examples)
    cells = cells.sort_values("status", key=lambda status: status != "ok", kind="stable")
    cells = cells.drop_duplicates(CELL_KEY)
    chosen = cells[[*CELL_KEY, "source"]]
    portraits = _stacked(results, "portraits")
    portraits = portraits[portraits["source"] == portraits.groupby("problem")["source"].transform("min")]
    runs = dict.fromkeys(run for result in results for run in result.runs)
    return Results(
        examples=_sorted(examples.merge(chosen).drop(columns="source"), "example"),
        cells=_sorted(cells.drop(columns="source")),
        curves=_sorted(curves.merge(chosen).drop(columns="source"), "step"),
        planned=_sorted(_stacked(results, "planned")[CELL_KEY].drop_duplicates()),
        portraits=portraits.drop(columns="source").reset_index(drop=True),
        theory=next((result.theory for result in results if result.theory is not None), None),
        runs=tuple(sorted(runs, key=lambda run: run.started)),
        notes=tuple(dict.fromkeys(note for result in results for note in result.notes)),
    )


def _load_folder(folder: Folder) -> Results:
    folder.require_results()
    # Files copied in by hand can hold a cell again. They start a new batch, which `combine` checks against the others.
    batches: list[tuple[set[Key], list[Rows]]] = [(set(), [])]
    for part in read_parts(folder):
        if part.damage:
            _warn(folder, f"{part.damage}, so its cells count as missing; run the sweep again")
        keys = keys_of(part.rows.cells)
        if not batches[-1][0].isdisjoint(keys):
            batches.append((set(), []))
        batch_keys, batch_rows = batches[-1]
        batch_keys.update(keys)
        batch_rows.append(part.rows)
    records = read_runs(folder).values()
    wanted = {key for record in records for planned in record.planned for key in planned.cells()}
    planned = pd.DataFrame(list(wanted.union(*(keys for keys, _ in batches))), columns=CELL_KEY)
    labels = set(planned["method"])
    removed = {plan.method for record in records for plan in record.planned} - labels
    theory = _readable(folder, (f"theory/{name}" for name in folder.files("theory", ".parquet")))

    def as_results(rows: Rows) -> Results:
        return Results(
            examples=_sorted(rows.examples.to_pandas(), "example"),
            cells=_sorted(rows.cells.to_pandas()),
            curves=_sorted(rows.curves.to_pandas(), "step"),
            planned=_sorted(planned.astype(_KEY_TYPES)),
            portraits=_portraits(folder, rows.cells),
            theory=pa.concat_tables(theory, promote_options="default").to_pandas() if theory else None,
            runs=tuple(Run(record.command, record.sweep, record.started, record.seconds) for record in records),
            notes=tuple(hidden_settings(removed, labels, "since removed")),
        )

    return combine(*(as_results(Rows.joined(rows)) for _, rows in batches))


def _portraits(folder: Folder, cells: pa.Table) -> pd.DataFrame:
    latest = dict(zip(cells["problem"].to_pylist(), cells["problem_fingerprint"].to_pylist(), strict=True))
    tables = _readable(folder, (portrait_file(*problem) for problem in sorted(latest.items())), PORTRAITS)
    return pa.concat_tables([empty_table(PORTRAITS), *tables]).to_pandas()


def _readable(folder: Folder, files: Iterable[str], schema: pa.Schema | None = None) -> list[pa.Table]:
    tables = []
    for file in files:
        try:
            tables.append(read_table(folder, file, schema))
        except DamagedError as error:
            _warn(folder, f"{error}, and is left out")
    return [table for table in tables if table is not None]


def _warn(folder: Folder, message: str) -> None:
    warnings.warn(f"{folder.name}: {message}", stacklevel=2)


def _sorted(frame: pd.DataFrame, *inner: str) -> pd.DataFrame:
    return frame.sort_values([*CELL_KEY, *inner], ignore_index=True, kind="stable")


def _stacked(results: tuple[Results, ...], table: str) -> pd.DataFrame:
    frames = [getattr(result, table).assign(source=index) for index, result in enumerate(results)]
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)


def _check_comparable(cells: pd.DataFrame) -> None:
    for keys, column in ((["problem"], "problem_fingerprint"), (["problem", "method"], "fingerprint")):
        for labels, group in cells.groupby(keys):
            if group[column].nunique() > 1 and group["source"].nunique() > 1:
                first, second = group.drop_duplicates(column).iloc[:2].to_dict("records")
                subject = " on ".join(f'"{label}"' for label in reversed(labels))
                raise ResultsError(
                    f"the results of {subject} are not comparable: {'; '.join(differences(first, second).reasons)}. "
                    "Run one of them again with the other's settings and code, or under another label"
                )


def _check_no_conflict(examples: pd.DataFrame) -> None:
    repeated = examples[examples.duplicated([*CELL_KEY, "example"], keep=False)]
    variants = repeated.groupby([*CELL_KEY, "example"])[["fit_loss", "loss"]].nunique(dropna=False)
    if len(conflicts := variants[(variants > 1).any(axis=1)]):
        problem, method, n, seed, example = conflicts.index[0]
        raise ResultsError(
            f'the results conflict: "{method}" on "{problem}", N={n}, seed {seed} is there twice, with '
            f"different losses for example {example}. Leave one out, or give its method another label"
        )
