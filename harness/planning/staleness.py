"""Whether a stored cell is what today's code would compute, and if not, why."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import MISSING, fields, replace
from functools import cache
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING

from analysis.loading.folder import Folder, Key, Planned, read_runs
from analysis.loading.identity import Row, differences, is_built_in, problem_variant
from analysis.loading.parts import Rows
from harness.errors import InputError
from harness.identity.fingerprints import at_defaults, plain, problem_columns, to_json
from harness.storage.parts import Stored, read_cells

if TYPE_CHECKING:  # torch and pandas are imported only if a problem's source has changed
    from analysis.results import Results
    from problems.base import Problem


class Judge:
    """For the cells of one folder. Each variant of a problem is scored again at most once."""

    def __init__(self, folder: Folder, cells: Iterable[tuple[Key, Stored]]) -> None:
        self._folder, self._cells = folder, [(key, cell) for key, cell in cells if cell.status == "ok"]
        self._reasons: dict[tuple[str | None, ...], tuple[list[str], list[str]]] = {}
        self._verdicts: dict[tuple[str, ...], list[str]] = {}

    def why_stale(self, old: Row, new: Row, problem: Callable[[], "Problem"]) -> tuple[list[str], list[str]]:
        """What has changed of the problem, and of the method."""
        key = tuple(row.get(name) for row in (old, new) for name in ("fingerprint", "problem_fingerprint", "identity"))
        if key not in self._reasons:
            found = differences(old, new)
            self._reasons[key] = found.problem + self._behaviour(old, new, problem, found.problem_source), found.method
        return self._reasons[key]

    def _behaviour(self, old: Row, new: Row, problem: Callable[[], "Problem"], edits: list[str]) -> list[str]:
        if not edits:
            return []
        key = *problem_variant(old), *problem_variant(new)
        if key not in self._verdicts:
            try:
                current = problem()
            except ValueError as error:
                return [f"{'; '.join(edits)}, and its behaviour cannot be checked here: {error}"]
            # `status` knows today's version and defaults only now.
            identity = to_json({"problem": {"defaults": at_defaults(current)}})
            declared = {**old, **problem_columns(current), "identity": identity}
            self._verdicts[key] = differences(old, declared).problem
            if not (self._verdicts[key] or self._score_again(current, old)):
                self._verdicts[key] = [f"{old['problem_name']} behaves differently: {'; '.join(edits)}"]
        return self._verdicts[key]

    def _score_again(self, problem: "Problem", old: Row) -> bool:
        from harness.cell.behaviour import behaves_as_stored, spread_over

        identities = {id(cell.identity): cell.identity for _, cell in self._cells}  # cells share a few of them
        alike = {at for at, identity in identities.items() if problem_variant(identity) == problem_variant(old)}
        parts = sorted({key: cell.part for key, cell in self._cells if id(cell.identity) in alike}.items())
        rows = Rows.joined(read_cells(self._folder, dict(parts[place] for place in spread_over(len(parts)))))
        return behaves_as_stored(problem, rows.cells.to_pandas(), rows.examples.to_pandas())


def reconciled(results: Sequence["Results"], folders: Sequence[Folder]) -> list["Results"]:
    """As `unified`, and problems whose sources differ are one where each behaves as the code at hand does."""
    from analysis.loading.unifying import renamed, unified, variants_of

    results = unified(results, trusting_probes=False)
    variants = variants_of(results).drop_duplicates("problem_fingerprint").to_dict("records")
    is_current = cache(lambda place: _is_current(variants[place], results, folders))
    names: dict[str, str] = {}
    refuted = set()
    for first, second in combinations(range(len(variants)), 2):
        kept, other = (variants[place]["problem_fingerprint"] for place in (first, second))
        if kept in names or differences(variants[first], variants[second]).problem:
            continue
        if is_current(first) and is_current(second):
            names.setdefault(other, kept)
        elif is_current(first) or is_current(second):
            refuted.add(other)

    def without_refuted_probes(result: "Results") -> "Results":
        """Equal probes would otherwise join what the stored points have told apart."""
        probes = result.cells["problem_probe"].mask(result.cells["problem_fingerprint"].isin(refuted))
        return replace(result, cells=result.cells.assign(problem_probe=probes))

    return renamed([without_refuted_probes(result) for result in results], "problem_fingerprint", names)


def _is_current(row: Row, results: Sequence["Results"], folders: Sequence[Folder]) -> bool:
    from harness.cell.behaviour import behaves_as_stored

    try:
        problem = stored_problem(row, folders)
    except ValueError:
        return False
    source = results[row["folder"]]
    cells = source.cells[
        (source.cells["problem_fingerprint"] == row["problem_fingerprint"]) & (source.cells["status"] == "ok")
    ]
    return not cells.empty and behaves_as_stored(problem, cells, source.examples)


def stored_problem(row: Row, folders: Sequence[Folder], plugins: Sequence[Path] = ()) -> "Problem":
    """A stored cell's problem, from today's code. Raises ValueError if that cannot be had."""
    from harness.identity.plugins import load_plugins
    from problems.options import OptionError

    name = row["problem_name"]
    registry = load_plugins(() if is_built_in(row, "problem") else plugins or _recorded_file(name, folders)).problems
    try:
        cls = registry.find(name)
    except OptionError:
        raise InputError(f'the problem "{name}" is not known here; give its file with --plugin') from None
    defaults = {field.name: plain(field.default) for field in fields(cls) if field.default is not MISSING}
    options = json.loads(row["problem_options"])
    return registry.create(name, {key: value for key, value in options.items() if defaults.get(key, MISSING) != value})


def _recorded_file(name: str, folders: Sequence[Folder]) -> list[Path]:
    """Where the last run found a problem. Code inside a result folder, which may be a stranger's, runs only if
    --plugin names it."""
    runs = sorted((run for folder in folders for run in read_runs(folder).values()), key=lambda run: run.started)
    plans: list[Planned] = [plan for run in runs for plan in run.planned if plan.identity["problem_name"] == name]
    paths = (Path(plan.origins["problem"][0]) for plan in plans)
    usable = (path for path in paths if path.is_absolute() and path.is_file())
    roots = [Path(folder.root).resolve() for folder in folders]
    return [path for path in usable if not any(map(path.resolve().is_relative_to, roots))][-1:]
