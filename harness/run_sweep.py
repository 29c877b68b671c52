"""`harness.run`: a sweep from its description to its saved results."""

import os
import shlex
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from rich.console import Console

import analysis
from analysis.loading.folder import Folder, without_secrets
from harness.display import count, print_table, say
from harness.errors import InputError
from harness.identity.fingerprints import plain, to_json
from harness.planning.plan import Plan, make_plan
from harness.planning.resume import Work, find_work
from harness.planning.sweep import Sweep
from harness.scheduling.cluster import cluster_address, connect
from harness.scheduling.interrupts import Interrupts
from harness.storage.files import check_destination
from harness.storage.lock import locked
from harness.storage.parts import read_index

if TYPE_CHECKING:
    from analysis.results import Results

StrPath = str | os.PathLike[str]


@dataclass(frozen=True)
class Summary:
    """How a run went. `computed` counts the cells that it worked on, the `failed` ones included."""

    out: str
    total: int
    computed: int
    failed: int

    def load(self) -> "Results":
        """Everything in the folder, as `analysis.load` gives it."""
        return analysis.load(self.out)


def run(
    sweep: StrPath | None = None,
    *,
    problems: str | Sequence[str] | None = None,
    methods: str | Sequence[str] | None = None,
    sizes: int | str | Sequence[int] | None = None,
    seeds: int | str | Sequence[int] | None = None,
    out: StrPath | None = None,
    settings: Mapping[str, Any] | Sequence[str] = (),
    plugins: StrPath | Sequence[StrPath] = (),
    budget: int | str | None = None,
    timeout: float | None = None,
    address: str | None = None,
    patience: float | None = None,
    serial: bool = False,
    dry_run: bool = False,
    quiet: bool = False,
) -> Summary:
    """Compute the cells of a preset or sweep file that `out` lacks. The arguments are the command's flags.

    `settings` is `--set`, as in {"jpo.iterations": 500}. Raises ValueError for bad input, before anything
    is started or written, and RuntimeError if the run cannot go on. A failed cell raises nothing.
    """
    if serial and address:
        raise InputError("--serial runs without Ray, so it cannot go with --address")
    if patience is not None and not patience >= 0:
        raise InputError(f"--patience: {patience} should be a number of seconds, at least 0")
    files = [os.fspath(file) for file in ([plugins] if isinstance(plugins, str | os.PathLike) else plugins)]
    if isinstance(settings, Mapping):
        settings = [f"{name}={to_json(plain(value))}" for name, value in settings.items()]
    settings = [settings] if isinstance(settings, str) else settings
    grid = {
        "problems": problems,
        "methods": methods,
        "sizes": sizes,
        "seeds": seeds,
        "budget": budget,
        "timeout": timeout,
    }
    flags = Sweep.checked({**plain(grid), "plugins": files}, "--")
    for kind in ("problems", "methods"):
        if grid[kind] is not None and not getattr(flags, kind):
            raise InputError(f"--{kind}: should not be empty")
    plan = make_plan(sweep, flags, settings)
    location = os.path.join("results", plan.name) if out is None else os.fspath(out)
    folder = Folder.at(location)
    check_destination(folder)
    console, interrupts = Console(stderr=True, quiet=quiet), Interrupts()
    if dry_run:
        work = find_work(plan, folder, read_index(folder))
        _print_plan(Console(quiet=quiet), work)
        _announce(Console(quiet=quiet), plan, work, folder)
        return Summary(location, work.total, 0, 0)

    command = _command(sweep, plain(grid), settings, files, serial)
    with interrupts.handled(), ExitStack() as stack:
        cluster = None
        if not serial and cluster_address(address) and not folder.check_format():
            cluster = stack.enter_context(connect(address))  # first, so that a wrong address leaves no folder
        stack.enter_context(locked(folder))
        index = read_index(folder)
        work = find_work(plan, folder, index)
        _announce(console, plan, work, folder)
        if work.computed and not serial and cluster is None:
            with interrupts.held():
                cluster = stack.enter_context(connect(address))
        failed = 0
        if work.computed or work.to_restore or not index.is_tidy:
            from harness.run_cells import Session, compute  # here, so that bad input is refused sooner

            failed = compute(Session(folder, console, interrupts, command, patience), plan, index, work, cluster)
    return Summary(location, work.total, work.computed, failed)


def _announce(console: Console, plan: Plan, work: Work, folder: Folder) -> None:
    for name in plan.unused:
        say(
            console,
            f'"{name}" is defined by a plug-in but is not part of this run (see --methods, --problems).',
        )
    for note in work.notes:
        say(console, note, "yellow")
    rest = f"{work.computed:,} to compute" if work.computed else "nothing to do"
    say(console, f"{count(work.total)} in {folder.name}: {work.total - work.computed:,} done, {rest}.")


def _print_plan(console: Console, work: Work) -> None:
    rows = []
    for pairing, keys in work.to_compute:
        pair = pairing.asked
        sizes = ",".join(map(str, pair.sizes))
        cells = len(pair.sizes) * len(pair.seeds)
        rows.append((pair.problem.label, pair.method.label, sizes, len(pair.seeds), cells, len(keys)))
    print_table(console, ("problem", "method", "sizes", "seeds", "cells", "to compute"), rows)


def _command(
    sweep: StrPath | None, grid: dict[str, Any], settings: Sequence[str], plugins: list[str], serial: bool
) -> str:
    """The command that gives these numbers. Where it ran and wrote is left out, since results are shared."""
    words = ["jpobench", "run", *([] if sweep is None else [os.fspath(sweep)])]
    for flag, value in grid.items():
        if isinstance(value, list):
            value = ",".join(map(str, value)) + "," * (flag == "seeds" and len(value) == 1)
        words += [] if value is None else [f"--{flag}", str(value)]
    for flag, values in (("--set", settings), ("--plugin", plugins)):
        words += [word for value in values for word in (flag, value)]
    return without_secrets(shlex.join(words + ["--serial"] * serial))
