"""Decides whether a stored cell is what today's code would compute, and if it is not, says why.

torch and pandas are imported only where a problem has to be run, so that `status` usually does without them.
"""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import MISSING, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING

from analysis.loading.folder import Folder, Key, read_runs
from analysis.loading.identity import Row, differences, is_built_in, problem_variant
from analysis.loading.parts import Rows
from harness.errors import InputError
from harness.identity.data_files import HASH_PREFIX, file_with_hash
from harness.identity.fingerprints import options_at_default, problem_columns, to_json, to_jsonable
from harness.storage.parts import Stored, read_cells

if TYPE_CHECKING:
    from analysis.results import Results
    from problems.base import Problem


class StalenessCheck:
    """Checks the cells of one folder for staleness. Each variant of a problem is scored again at most once."""

    def __init__(self, folder: Folder, cells: Iterable[tuple[Key, Stored]]) -> None:
        self._folder, self._cells = folder, [(key, cell) for key, cell in cells if cell.status == "ok"]
        self._reasons: dict[tuple[str | None, ...], tuple[list[str], list[str]]] = {}
        self._behaviour_changes: dict[tuple[str, ...], list[str]] = {}

    def why_stale(self, old: Row, new: Row, make_problem: Callable[[], "Problem"]) -> tuple[list[str], list[str]]:
        """Return the changes of the problem and those of the method. Both are empty if the cell is still valid."""
        key = tuple(row.get(name) for row in (old, new) for name in ("fingerprint", "problem_fingerprint", "identity"))
        if key not in self._reasons:
            found = differences(old, new)
            edits = "; ".join(found.problem_source)
            behaviour = self._check_behaviour(old, new, make_problem, edits) if edits else []
            self._reasons[key] = found.problem + behaviour, found.method
        return self._reasons[key]

    def _check_behaviour(self, old: Row, new: Row, make_problem: Callable[[], "Problem"], edits: str) -> list[str]:
        key = *problem_variant(old), *problem_variant(new)
        if key not in self._behaviour_changes:
            try:
                problem = make_problem()
                columns = problem_columns(problem)
            except ValueError as error:
                return [f"{edits}, and its behaviour cannot be checked here: {error}"]
            # Until it has loaded the class, `status` does not know its present version and default options.
            identity = to_json({"problem": {"defaults": options_at_default(problem)}})
            changes = differences(old, {**old, **columns, "identity": identity}).problem
            if not changes and not self._reproduces(problem, old):
                changes = [f"{old['problem_name']} behaves differently: {edits}"]
            self._behaviour_changes[key] = changes
        return self._behaviour_changes[key]

    def _reproduces(self, problem: "Problem", old: Row) -> bool:
        """Tell whether a problem gives the stored losses of the cells whose problem had the same source as `old`."""
        from harness.cell.behaviour import behaves_as_stored, cells_to_check

        identities = {id(cell.identity): cell.identity for _, cell in self._cells}  # many cells share each of them
        alike = {key for key, identity in identities.items() if problem_variant(identity) == problem_variant(old)}
        parts = sorted({key: cell.part for key, cell in self._cells if id(cell.identity) in alike}.items())
        rows = Rows.joined(read_cells(self._folder, dict(parts[index] for index in cells_to_check(len(parts)))))
        return behaves_as_stored(problem, rows.cells.to_pandas(), rows.examples.to_pandas())


def reconciled(results: Sequence["Results"], folders: Sequence[Folder]) -> list["Results"]:
    """Unify fingerprints by running the problems. Two variants are one problem if today's code reproduces both."""
    from analysis.loading.unifying import unified

    candidates = unified(results, lambda a, b: False)
    verdicts: dict[str, bool] = {}
    refuted = set()

    def behave_alike(a: Row, b: Row) -> bool:
        for row in (a, b):
            if row["problem_fingerprint"] not in verdicts:
                verdicts[row["problem_fingerprint"]] = _is_reproduced(row, candidates[row["folder"]], folders)
        first, second = (verdicts[row["problem_fingerprint"]] for row in (a, b))
        if first != second:
            refuted.add((b if first else a)["problem_fingerprint"])
        return first and second

    def without_refuted_probes(result: "Results") -> "Results":
        """Drop the probes that could later join variants which the stored points have told apart."""
        probes = result.cells["problem_probe"].mask(result.cells["problem_fingerprint"].isin(refuted))
        return replace(result, cells=result.cells.assign(problem_probe=probes))

    return [without_refuted_probes(result) for result in unified(candidates, behave_alike)]


def _is_reproduced(row: Row, results: "Results", folders: Sequence[Folder]) -> bool:
    from harness.cell.behaviour import behaves_as_stored

    try:
        problem = stored_problem(row, folders)
    except ValueError:
        return False
    cells = results.cells
    cells = cells[(cells["problem_fingerprint"] == row["problem_fingerprint"]) & (cells["status"] == "ok")]
    return not cells.empty and behaves_as_stored(problem, cells, results.examples)


def stored_problem(
    row: Row, folders: Sequence[Folder], plugins: Sequence[Path] = (), data: Sequence[Path] = ()
) -> "Problem":
    """Make a stored cell's problem from today's code. Raises ValueError if its code or its data cannot be loaded."""
    from harness.identity.plugins import load_plugins
    from problems.measured import MeasuredProblem
    from problems.support.options import OptionError

    name = row["problem_name"]
    registry = load_plugins(() if is_built_in(row, "problem") else plugins or _recorded_plugin(name, folders)).problems
    try:
        cls = registry.find(name)
    except OptionError:
        raise InputError(f'the problem "{name}" is not known here; give its file with --plugin') from None
    defaults = {field.name: to_jsonable(field.default) for field in fields(cls) if field.default is not MISSING}
    options = json.loads(row["problem_options"])
    if issubclass(cls, MeasuredProblem) and options.get("file", "").startswith(HASH_PREFIX):
        recorded = (plan.data_file for folder in folders for run in read_runs(folder).values() for plan in run.planned)
        paths = dict.fromkeys(map(str, filter(None, [*data, *recorded, defaults.get("file")])))
        options["file"] = file_with_hash(options["file"], paths, name, cls.data_source)
    return registry.create(name, {key: value for key, value in options.items() if defaults.get(key, MISSING) != value})


def _recorded_plugin(name: str, folders: Sequence[Folder]) -> list[Path]:
    """Return the file in which the last run found a problem, as a list of at most one.

    Files inside a result folder are left out, because the folder may come from a stranger.
    """
    runs = sorted((run for folder in folders for run in read_runs(folder).values()), key=lambda run: run.started)
    plans = (plan for run in runs for plan in run.planned if plan.identity["problem_name"] == name)
    paths = (Path(plan.origins["problem"][0]) for plan in plans)
    existing = (path for path in paths if path.is_absolute() and path.is_file())
    roots = [Path(folder.root).resolve() for folder in folders]
    return [path for path in existing if not any(map(path.resolve().is_relative_to, roots))][-1:]
