"""Compares the identities of two cells, as their rows of `cells` give them. docs/storage.md states the rules.

Rows from the first release have no `identity` column. They have only `sources`, with the files of both the problem
and the method.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

Row = Mapping[str, Any]
"""A row of `cells`, with at least the columns in `COLUMNS`."""

COLUMNS = (
    *("problem_name", "problem_version", "problem_options", "method_name", "method_options", "budget"),
    *("sources", "identity", "problem_probe", "problem_fingerprint", "fingerprint", "refinement"),
)
CERTIFIED = Path(__file__).with_name("certified.json")
"""Lists, for each version of each built-in part, the digests of the source files that are known to behave as it."""
MEASUREMENT, RESTARTS = "measurement", "restarts"
BEGIN_AT_THE_START = {"bfgs", "gd", "levenberg-marquardt", "multistart-bfgs", "differential-evolution", "auto"}
"""The first release's methods whose `start_loss` is the loss of the problem's start."""

_OUR_FOLDERS = {"problem": ("problems/",), "method": ("methods/", "harness/")}
_REEXPORTS = {"8371329a84c03c61", "0e9332f2a5ddfebe"}
"""The digests of methods/__init__.py and problems/__init__.py in stored cells. Those files only re-exported names."""
_MOST_FILES_NAMED = 6


@cache
def certified() -> dict[str, Any]:
    return json.loads(CERTIFIED.read_text())


@dataclass(frozen=True)
class Differences:
    """The reasons why two cells are not the same, worded for a user."""

    problem: list[str]
    problem_source: list[str]
    """Edits of the problem's source. They do not matter if the problem still behaves the same."""
    method: list[str]

    @property
    def reasons(self) -> list[str]:
        return list(dict.fromkeys([*self.problem, *self.problem_source, *self.method]))


def differences(old: Row, new: Row) -> Differences:
    problem = _column_changes(old, new, "problem_name") + _option_changes(old, new, "problem")
    if _column_changes(old, new, "problem_version"):
        problem.append(f"{new['problem_name']} is now version {_as_text(new.get('problem_version'))}")
    source = [] if problem or problem_variant(old) == problem_variant(new) else _code_changes(old, new, "problem")
    if all(_identity(row, "problem").get("in_memory") for row in (old, new)):
        problem, source = problem + source, []  # the digest covers its data too, which a few examples may not reach
    method = _column_changes(old, new, "method_name", "budget") + _option_changes(old, new, "method")
    if refinement_of(old) != refinement_of(new):
        method.append(f"refinement {refinement_of(old)} -> {refinement_of(new)}")
    elif old["fingerprint"] != new["fingerprint"] and old["method_name"] == new["method_name"]:
        method += _code_changes(old, new, "method")
    # Two cells of the first release differ whenever their fingerprints do.
    if not (_json(old, "identity") or _json(new, "identity")):
        if old["problem_fingerprint"] == new["problem_fingerprint"]:
            if old["fingerprint"] != new["fingerprint"] and not method:
                method = ["its source code differs"]
        elif not problem and not source:
            source = ["its source code differs"]
    return Differences(problem, source, method)


def problem_variant(row: Row) -> tuple[str, str]:
    """Return a key for the source of a cell's problem. A fingerprint alone may have been copied from other cells."""
    return row["problem_fingerprint"], json.dumps(_identity(row, "problem").get("files"))


def refinement_of(row: Row) -> str:
    return RESTARTS if str(row.get("refinement")) == RESTARTS else "bfgs"


def versions_of(row: Row, kind: str) -> dict[str, int]:
    """Return the versions of the built-in parts that a cell's "problem" or "method" uses. Any other is version 1."""
    return _identity(row, kind).get("versions", {})


def defaults_of(row: Row, kind: str) -> list[str]:
    """Return the names of the options of a cell's "problem" or "method" that had their default values."""
    return _identity(row, kind).get("defaults", [])


def is_built_in(row: Row, kind: str) -> bool:
    return _identity(row, kind).get("built_in", row[f"{kind}_name"] in certified()["first release"]["names"])


def _json(row: Row, column: str) -> dict[str, Any]:
    return json.loads(row[column]) if isinstance(row.get(column), str) else {}


def _identity(row: Row, kind: str) -> dict[str, Any]:
    return _json(row, "identity").get(kind, {})


def _as_text(value: object) -> str:
    # pandas makes floats of a column of whole numbers that has gaps.
    text = f"{value:.0f}" if isinstance(value, float) else str(value)
    return "none" if text in ("None", "nan", "<NA>") else text


def _column_changes(old: Row, new: Row, *columns: str) -> list[str]:
    values = ((column, _as_text(old.get(column)), _as_text(new.get(column))) for column in columns)
    return [f"{column.replace('_', ' ')} {was} -> {now}" for column, was, now in values if was != now]


def _option_changes(old: Row, new: Row, kind: str) -> list[str]:
    """List the options that differ. One that a cell lacks counts only if the other has moved it from its default."""
    options = [_json(row, f"{kind}_options") for row in (old, new)]
    defaults = {*defaults_of(old, kind), *defaults_of(new, kind)}
    changes = []
    for key in sorted(options[0].keys() | options[1].keys()):
        was, now = (json.dumps(values[key]) if key in values else "unset" for values in options)
        if was != now and not ("unset" in (was, now) and key in defaults):
            changes.append(f"{kind} option {key} {was} -> {now}")
    return changes


def _code_changes(old: Row, new: Row, kind: str) -> list[str]:
    """List the built-in parts that have a new version, or else the uncertified files that differ."""
    was, now = versions_of(old, kind), versions_of(new, kind)
    parts = was.keys() & now.keys() if was and now else was.keys() | now.keys()
    if changed := sorted(part for part in parts if was.get(part, 1) != now.get(part, 1)):
        titles = {MEASUREMENT: f"the {MEASUREMENT}"}
        return [f"{titles.get(part, part)} is now version {now.get(part, 1)}" for part in changed]
    before, after = _uncertified_files(old, new, kind), _uncertified_files(new, old, kind)
    files = sorted({key.partition(":")[0] for key, _ in before.items() ^ after.items()})
    if len(files) > _MOST_FILES_NAMED:
        files[_MOST_FILES_NAMED:] = ["..."]
    return [f"the source of {', '.join(files)} changed"] if files else []


def _uncertified_files(row: Row, other: Row, kind: str) -> dict[str, str]:
    """Return the digests of the files of a cell's problem or method that no release has certified."""
    if _json(row, "identity"):
        versions = versions_of(row, "problem") | versions_of(row, "method")
        known = _REEXPORTS.union(*(certified()["parts"].get(part, {}).get(str(v), ()) for part, v in versions.items()))
        return {file: digest for file, digest in _identity(row, kind).get("files", {}).items() if digest not in known}
    known = set(certified()["first release"]["digests"])
    files = {file: digest for file, digest in _json(row, "sources").items() if digest not in known}
    ours = {file: digest for file, digest in files.items() if file.startswith(_OUR_FOLDERS[kind])}
    if is_built_in(row, kind):
        return ours
    # The first release did not record which of the user's files were the problem's. The other cell may have, and
    # equal files import the same files.
    users = {file: digest for file, digest in files.items() if not file.startswith(sum(_OUR_FOLDERS.values(), ()))}
    listed = _identity(other, kind).get("files", ())
    return ours | ({file: digest for file, digest in users.items() if file in listed} or users)
