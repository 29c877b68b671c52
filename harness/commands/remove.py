"""`jpobench remove`: set cells aside, and stop asking for them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace

from rich.console import Console

from analysis.loading.folder import Folder, Key, read_runs
from harness.commands.choosing import chosen_cells
from harness.display import count, print_table, say
from harness.errors import InputError, RunError
from harness.storage.files import cannot_write, write_json
from harness.storage.lock import locked
from harness.storage.parts import REPLACED, read_index, set_aside


def remove_cells(
    location: str, problems: Sequence[str], methods: Sequence[str], sizes: Sequence[str], console: Console
) -> None:
    if not (problems or methods or sizes):
        raise InputError("say which cells to remove, with --methods, --problems or --sizes")
    folder = Folder.at(location)
    folder.require_results()
    folder.refuse_if_shipped()
    with locked(folder):
        index, runs = read_index(folder), read_runs(folder)
        asked = [(key, plan.identity) for run in runs.values() for plan in run.planned for key in plan.cells()]
        stored = [(key, cell.identity) for key, cell in index.cells.items()]
        # A label that was removed before must still mean itself, and not every label of that name.
        emptied = [
            ((plan.problem, plan.method, 0, 0), plan.identity)
            for run in runs.values()
            for plan in run.planned
            if not plan.sizes
        ]
        chosen = {key for key in chosen_cells([*asked, *stored, *emptied], problems, methods, sizes) if key[2]}
        leaving, gone = chosen & index.cells.keys(), {key[:3] for key in chosen}
        try:
            # In this order, the same command finishes the work of one that was killed.
            set_aside(folder, index, leaving)
            for name, run in runs.items():
                planned = [
                    replace(plan, sizes=[n for n in plan.sizes if (plan.problem, plan.method, n) not in gone])
                    for plan in run.planned
                ]
                if planned != run.planned:
                    write_json(folder, f"runs/{name}", asdict(replace(run, planned=planned)))
        except OSError as error:
            raise RunError(cannot_write(folder, error)) from error
    _print_removed(chosen, leaving, console)


def _print_removed(chosen: set[Key], stored: set[Key], console: Console) -> None:
    pairs = Counter(key[:2] for key in sorted(chosen))
    print_table(console, ("problem", "method", "cells"), [(*pair, number) for pair, number in pairs.items()])
    say(console, f"\nRemoved {count(len(chosen))}.")
    if stored:
        say(console, f"{REPLACED}/ keeps their results. A run that asks for them again takes them back from there.")
