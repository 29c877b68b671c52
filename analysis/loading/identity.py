"""What makes two results the same, as far as their rows of `cells` tell. docs/storage.md gives the rules."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

Row = Mapping[str, Any]

CERTIFIED = Path(__file__).with_name("certified.json")
"""For each built-in part and version, the digests of the source files that are known to behave as it."""
MEASUREMENT = "measurement"
COLUMNS = (
    *("problem_name", "problem_version", "problem_options", "method_name", "method_options", "budget"),
    *("sources", "identity", "problem_probe", "problem_fingerprint", "fingerprint"),
)
BEGIN_AT_THE_START = {"bfgs", "gd", "levenberg-marquardt", "multistart-bfgs", "differential-evolution", "auto"}
"""The first release's methods whose `start_loss` is the loss of the problem's start."""

_OUR_FOLDERS = {"problem": ("problems/",), "method": ("methods/", "harness/")}


@cache
def certified() -> dict[str, Any]:
    return json.loads(CERTIFIED.read_text())


@dataclass(frozen=True)
class Differences:
    """Why two cells are not the same, in a user's terms."""

    problem: list[str]
    problem_source: list[str]
    """These alone need not matter: the problem may still behave the same."""
    method: list[str]

    @property
    def reasons(self) -> list[str]:
        return list(dict.fromkeys([*self.problem, *self.problem_source, *self.method]))


def differences(old: Row, new: Row) -> Differences:
    problem = _changed(old, new, "problem_name") + _options(old, new, "problem")
    if (version := _shown(new.get("problem_version"))) != _shown(old.get("problem_version")):
        problem.append(f"{new['problem_name']} is now version {version}")
    source = [] if problem or problem_variant(old) == problem_variant(new) else _code(old, new, "problem")
    if all(_parsed(row, "identity").get("problem", {}).get("in_memory") for row in (old, new)):
        problem, source = problem + source, []  # its digest covers its data too, and no sample overrules that
    method = _changed(old, new, "method_name") + _changed(old, new, "budget") + _options(old, new, "method")
    if old["fingerprint"] != new["fingerprint"] and old["method_name"] == new["method_name"]:
        method += _code(old, new, "method")
    # Between two cells of the first release, the fingerprints have the last word.
    if not (_parsed(old, "identity") or _parsed(new, "identity")):
        if old["problem_fingerprint"] != new["problem_fingerprint"]:
            source = source or ["its source code differs"] * (not problem)
        elif old["fingerprint"] != new["fingerprint"]:
            method = method or ["its source code differs"]
    return Differences(problem, source, method)


def problem_variant(row: Row) -> tuple[str, str]:
    """Equal for cells whose problem had the same source. A fingerprint may have been taken over from other cells."""
    return row["problem_fingerprint"], json.dumps(_parsed(row, "identity").get("problem", {}).get("files"))


def versions_of(row: Row, kind: str) -> dict[str, int]:
    """The built-in parts behind a cell's problem or method. The first release's are all version 1."""
    return _parsed(row, "identity").get(kind, {}).get("versions", {})


def defaults_of(row: Row, kind: str) -> list[str]:
    """The options that had their default values."""
    return _parsed(row, "identity").get(kind, {}).get("defaults", [])


def is_built_in(row: Row, kind: str) -> bool:
    side = _parsed(row, "identity").get(kind)
    return row[f"{kind}_name"] in certified()["first release"]["names"] if side is None else side["built_in"]


def _parsed(row: Row, column: str) -> dict[str, Any]:
    return json.loads(row[column]) if isinstance(row.get(column), str) else {}


def _shown(value: object) -> str:
    # pandas makes floats of a column of whole numbers that has gaps.
    text = f"{value:.0f}" if isinstance(value, float) else str(value)
    return "none" if text in ("None", "nan", "<NA>") else text


def _changed(old: Row, new: Row, column: str) -> list[str]:
    was, now = _shown(old.get(column)), _shown(new.get(column))
    return [f"{column.replace('_', ' ')} {was} -> {now}"] * (was != now)


def _options(old: Row, new: Row, kind: str) -> list[str]:
    """An option that one side does not know yet counts only where the other has moved it from its default."""
    sides = [_parsed(row, f"{kind}_options") for row in (old, new)]
    defaults = {*defaults_of(old, kind), *defaults_of(new, kind)}
    found = []
    for key in sorted(sides[0].keys() | sides[1].keys()):
        was, now = (json.dumps(side[key]) if key in side else "unset" for side in sides)
        if was != now and not ("unset" in (was, now) and key in defaults):
            found.append(f"{kind} option {key} {was} -> {now}")
    return found


def _code(old: Row, new: Row, kind: str) -> list[str]:
    was, now = versions_of(old, kind), versions_of(new, kind)
    parts = was.keys() & now.keys() if was and now else was.keys() | now.keys()
    if moved := sorted(part for part in parts if was.get(part, 1) != now.get(part, 1)):
        return [f"{'the ' * (part == MEASUREMENT)}{part} is now version {now.get(part, 1)}" for part in moved]
    before, after = _uncertified(old, new, kind), _uncertified(new, old, kind)
    keys = sorted(key for key in before.keys() | after.keys() if before.get(key) != after.get(key))
    files = list(dict.fromkeys(key.partition(":")[0] for key in keys))
    return [f"the source of {', '.join(files[:6])}{', ...' * (len(files) > 6)} changed"] if files else []


def _uncertified(row: Row, other: Row, kind: str) -> dict[str, str]:
    """The source files behind a cell's problem or method that no release vouches for, with their digests."""
    sources, identity = _parsed(row, "sources"), _parsed(row, "identity")
    if identity:
        versions = versions_of(row, "problem") | versions_of(row, "method")
        known = {d for part, at in versions.items() for d in certified()["parts"].get(part, {}).get(str(at), ())}
        return {file: digest for file, digest in identity[kind].get("files", {}).items() if digest not in known}
    # The first release did not say which of a plug-in's files were the problem's. The other cell may: equal
    # files import the same files.
    edited = {file: d for file, d in sources.items() if d not in certified()["first release"]["digests"]}
    ours = {file: d for file, d in edited.items() if file.startswith(_OUR_FOLDERS[kind])}
    theirs = {file: d for file, d in edited.items() if not file.startswith(sum(_OUR_FOLDERS.values(), ()))}
    listed = _parsed(other, "identity").get(kind, {}).get("files", ())
    return ours if is_built_in(row, kind) else ours | ({f: d for f, d in theirs.items() if f in listed} or theirs)
