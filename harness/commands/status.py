"""`jpobench status`: which cells are done, failed, stale or missing, and why."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import yaml
from rich.console import Console

from analysis.loading.folder import Folder, Key, Planned, RunRecord, read_runs
from analysis.loading.identity import defaults_of
from harness.display import count, print_table, say
from harness.identity.data_files import hash_of_file
from harness.identity.fingerprints import fingerprinted, to_json
from harness.identity.sources import SourceReader
from harness.planning.staleness import StalenessCheck, stored_problem
from harness.storage.parts import read_index

STATES = ("done", "failed", "stale", "missing")
_MOST_REASONS = 40


def print_status(location: str, console: Console) -> bool:
    """Print the state of the cells, and return whether every one is done."""
    folder = Folder.at(location)
    folder.require_results()
    index = read_index(folder)
    # `remove` leaves a plan without sizes.
    runs = [run for run in read_runs(folder).values() if any(planned.sizes for planned in run.planned)]
    plans = [planned for run in runs for planned in run.planned if planned.sizes]
    expected, notes = _expected(plans)
    notes += [f"Damaged: {damage}; its cells count as missing." for damage in index.damaged.values()]
    if runs and runs[-1].seconds is None:
        notes.append(f"The run that began at {runs[-1].started} is still going, or was killed.")

    counts: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    reasons: dict[tuple[str, str, str, str], list[Key]] = defaultdict(list)
    staleness = StalenessCheck(folder, index.cells.items())
    for key in sorted({key for planned in plans for key in planned.cells()} | index.cells.keys()):
        cell, pair = index.cells.get(key), key[:2]
        if cell is None:
            state, reason = "missing", "no result yet"
        elif cell.status != "ok":
            state, reason = "failed", f"timeout: {cell.error}" if cell.status == "timeout" else str(cell.error)
        else:
            now = expected.get(pair, cell.identity)
            of_problem, of_method = staleness.why_stale(
                cell.identity, now, partial(_as_asked, folder, runs, key[0], now)
            )
            reason = "; ".join(of_problem + of_method)
            state = "stale" if reason else "done"
        counts[pair][state] += 1
        if state != "done":
            reasons[state, *pair, reason].append(key)

    if counts:
        rows = [(*pair, *(states[state] for state in STATES)) for pair, states in counts.items()]
        print_table(console, ("problem", "method", *STATES), rows)
        console.print()
    for line in (*_reason_lines(reasons), *notes):
        say(console, line)
    total = sum(counts.values(), Counter())
    say(
        console,
        f"{count(total.total())}: " + ", ".join(f"{total[state]:,} {state}" for state in STATES) + ".",
    )
    return not reasons and not index.damaged


def _expected(plans: list[Planned]) -> tuple[dict[tuple[str, str], dict[str, Any]], list[str]]:
    """Return each pairing's identity as it would be now: the settings of its last run, with today's source."""
    reader, expected, notes = SourceReader(), {}, []
    problems = {planned.problem: planned for planned in plans}
    for pair, planned in {(planned.problem, planned.method): planned for planned in plans}.items():
        latest = problems[planned.problem]
        of_problem = {name: value for name, value in latest.identity.items() if name.startswith("problem_")}
        settings = {**planned.identity, **of_problem}
        if latest.data_file and (content_hash := hash_of_file(latest.data_file)):
            settings["problem_options"] = to_json({**json.loads(settings["problem_options"]), "file": content_hash})
        try:
            origins = {**planned.origins, "problem": latest.origins["problem"]}
            defaults = {
                "problem": defaults_of(latest.identity, "problem"),
                "method": defaults_of(planned.identity, "method"),
            }
            expected[pair] = fingerprinted(settings, origins, defaults, reader)
        except (OSError, SyntaxError, ValueError) as error:
            expected[pair] = settings
            notes.append(f"The source of {pair[1]} on {pair[0]} cannot be checked for edits here: {error}")
    return expected, notes


def _as_asked(folder: Folder, runs: list[RunRecord], label: str, row: Mapping[str, Any]) -> Any:
    """Construct a problem with the options that its last run gave, and today's defaults for the others."""
    for run in runs[::-1]:
        if entry := yaml.safe_load(run.sweep)["problems"].get(label):
            return stored_problem({**row, "problem_options": json.dumps(entry.get("options", {}))}, [folder])
    return stored_problem(row, [folder])


def _reason_lines(reasons: dict[tuple[str, str, str, str], list[Key]]) -> Iterator[str]:
    ordered = sorted(reasons.items(), key=lambda item: STATES.index(item[0][0]))
    for (state, problem, method, reason), keys in ordered[:_MOST_REASONS]:
        some = "; ".join(f"N={n}, seed {seed}" for _, _, n, seed in keys[:3])
        more = f"; {len(keys) - 3:,} more" if len(keys) > 3 else ""
        yield f"{state.capitalize()}: {method} on {problem} ({some}{more}): {reason}"
    if len(ordered) > _MOST_REASONS:
        yield f"... and {len(ordered) - _MOST_REASONS:,} more reasons; the table `cells` has every error."
