"""`harness.run`: a sweep from its description to its saved results."""

import os
import shlex
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

from rich.console import Console

import analysis
from analysis.loading.folder import Folder, without_secrets
from harness.cell import devices
from harness.display import count, say
from harness.errors import InputError
from harness.identity.fingerprints import to_json, to_jsonable
from harness.planning.plan import Plan, make_plan
from harness.planning.preview import print_plan
from harness.planning.resume import Work, find_work
from harness.planning.sweep import Sweep
from harness.planning.user_objects import entries_of
from harness.scheduling.cluster import cluster_address, connect
from harness.scheduling.interrupts import Interrupts
from harness.storage.files import check_destination
from harness.storage.lock import locked
from harness.storage.parts import read_index
from methods.base import Method
from methods.catalog import METHODS
from problems.base import Problem
from problems.catalog import PROBLEMS

if TYPE_CHECKING:
    from analysis.results import Results

StrPath = str | os.PathLike[str]
AProblem = str | Problem | type[Problem]
AMethod = str | Method | type[Method]


@dataclass(frozen=True)
class Summary:
    """The outcome of `run`.

    Attributes
    ----------
    out : str
        The result folder.
    total : int
        The number of cells in the sweep.
    computed : int
        How many of them this run worked on, the failed ones included.
    failed : int
        How many of those raised an error, crashed or timed out.
    """

    out: str
    total: int
    computed: int
    failed: int

    def load(self) -> "Results":
        """Return everything in the folder, as `analysis.load` does."""
        return analysis.load(self.out)


def run(
    sweep: StrPath | None = None,
    *,
    problems: AProblem | Sequence[AProblem] | None = None,
    methods: AMethod | Sequence[AMethod] | None = None,
    sizes: int | str | Sequence[int] | None = None,
    seeds: int | str | Sequence[int] | None = None,
    out: StrPath | None = None,
    settings: Mapping[str, Any] | Sequence[str] = (),
    plugins: StrPath | Sequence[StrPath] = (),
    budget: int | str | None = None,
    timeout: float | None = None,
    address: str | None = None,
    patience: float | None = None,
    jobs: int | None = None,
    serial: bool = False,
    dry_run: bool = False,
    quiet: bool = False,
    fail_fast: bool = False,
    refinement: str | None = None,
) -> Summary:
    """Compute the cells of a sweep that its result folder lacks.

    The arguments are the flags of `jpobench run`. Each cell is saved as it ends, so the same call resumes a run
    that was stopped.

    Parameters
    ----------
    sweep : str or path, optional
        The name of a preset, or a sweep file. Without one, the other arguments describe the sweep.
    problems, methods : str, class, instance or a sequence of them, optional
        Run only these. One that the sweep does not have is added to it.
    sizes : int or sequence of int, optional
        The numbers of examples, N.
    seeds : int or sequence of int, optional
        A number K for the seeds 0 to K-1, or the seeds themselves.
    out : str or path, optional
        The result folder, which may be a URI. The default is `results/NAME`.
    settings : mapping or sequence of str
        Options, as in `{"jpo.iterations": 500}` or `["jpo.iterations=500"]`.
    plugins : path or sequence of paths
        Python files that define methods and problems.
    budget : int, optional
        The most simulator calls per example.
    timeout : float, optional
        The most seconds that a cell may run.
    address : str, optional
        The Ray cluster to join, as `HOST:PORT` or `auto`. By default, Ray starts on this machine.
    patience : float, optional
        How many seconds to wait for a node that fits a cell, or for another run's lease on the folder.
    jobs : int, optional
        The most cells that run at once.
    serial : bool
        Run the cells in this process, without Ray.
    dry_run : bool
        Check and print the plan, and compute nothing.
    quiet : bool
        Print nothing.
    fail_fast : bool
        Stop at the first cell that fails or cannot run.
    refinement : {"bfgs", "restarts"}, optional
        What follows each method. "bfgs" is one descent, for the methods that have `refine`. "restarts" spends what
        any method has left of the budget on descents from perturbed copies of its best points.

    Returns
    -------
    Summary
        The numbers of cells. A failed cell is counted there, and raises nothing.

    Raises
    ------
    ValueError
        If the input is bad. Nothing has been started or written.
    RuntimeError
        If the run ends with cells missing: the cluster could not run them, the disk is full, or `fail_fast`
        stopped it. Finished cells are kept.

    Examples
    --------
    >>> import jpobench
    >>> summary = jpobench.run(problems="billiards", methods="bfgs", sizes=4, seeds=2, serial=True, quiet=True)
    >>> summary
    Summary(out='results/custom', total=2, computed=2, failed=0)
    >>> len(summary.load().examples)
    8
    """
    if serial and address:
        raise InputError("--serial runs without Ray, so it cannot go with --address")
    if patience is not None and not patience >= 0:
        raise InputError(f"--patience: {patience} should be a number of seconds, at least 0")
    if jobs is not None and (isinstance(jobs, bool) or not isinstance(jobs, Integral) or jobs < 1):
        raise InputError(f"--jobs: {jobs!r} should be a whole number, at least 1")
    files = [os.fspath(file) for file in ([plugins] if isinstance(plugins, str | os.PathLike) else plugins)]
    if isinstance(settings, Mapping):
        settings = [f"{name}={to_json(to_jsonable(value))}" for name, value in settings.items()]
    settings = [settings] if isinstance(settings, str) else settings
    problem_entries, own_problems = entries_of(problems, PROBLEMS)
    method_entries, own_methods = entries_of(methods, METHODS)
    lists = {"problems": problem_entries, "methods": method_entries}
    grid = to_jsonable({"sizes": sizes, "seeds": seeds, "budget": budget, "refinement": refinement, "timeout": timeout})
    flags = Sweep.checked({**lists, **grid, "plugins": files}, "--")
    for kind, entries in lists.items():
        if entries is not None and not getattr(flags, kind):
            raise InputError(f"--{kind}: should not be empty")
    plan = make_plan(sweep, flags, settings, [*own_problems, *own_methods])
    location = os.path.join("results", plan.name) if out is None else os.fspath(out)
    folder = Folder.at(location)
    check_destination(folder)
    console, interrupts = Console(stderr=True, quiet=quiet), Interrupts()
    if dry_run:
        work = find_work(plan, folder, read_index(folder))
        is_here = serial or not cluster_address(address)
        has_gpus = bool(_usable_gpus(work, console)) if is_here else None
        print_plan(Console(quiet=quiet), work, has_gpus)
        _announce(Console(quiet=quiet), plan, work, folder)
        return Summary(location, work.total, 0, 0)

    labels = {kind: list(getattr(flags, kind)) or None for kind in lists}
    command = _command(sweep, labels | grid, settings, files, serial)
    with interrupts.handled(), ExitStack() as stack:
        cluster = None
        if not serial and cluster_address(address) and not folder.check_format():
            cluster = stack.enter_context(connect(address))  # first, so that a wrong address leaves no folder
        stack.enter_context(locked(folder, patience or 0, partial(say, console)))
        index = read_index(folder)
        work = find_work(plan, folder, index)
        _announce(console, plan, work, folder)
        find_gpus = partial(_usable_gpus, work, console)
        if work.computed and not serial and cluster is None:
            cluster = stack.enter_context(connect(address, lambda: [card.id for card in find_gpus()]))
        failed = 0
        if work.computed or work.to_restore or not index.is_tidy:
            from harness.run_cells import Session, compute  # here, so that bad input is refused sooner

            session = Session(folder, console, interrupts, command, patience, jobs, fail_fast, find_gpus)
            failed = compute(session, plan, index, work, cluster)
    return Summary(location, work.total, work.computed, failed)


def _announce(console: Console, plan: Plan, work: Work, folder: Folder) -> None:
    for note in (*plan.notes, *work.notes):
        say(console, note, "yellow")
    rest = f"{work.computed:,} to compute" if work.computed else "nothing to do"
    say(console, f"{count(work.total)} in {folder.name}: {work.total - work.computed:,} done, {rest}.")


def _usable_gpus(work: Work, console: Console) -> list[devices.Card]:
    """Return this machine's working GPUs. They are tested only if a cell could use one."""
    return devices.working_cards(console) if work.could_use_gpus else []


def _command(
    sweep: StrPath | None, grid: dict[str, Any], settings: Sequence[str], plugins: list[str], serial: bool
) -> str:
    """Return the command that repeats this run. Where it ran and wrote is left out, since results are shared."""
    words = ["jpobench", "run", *([] if sweep is None else [os.fspath(sweep)])]
    for flag, value in grid.items():
        if isinstance(value, list):
            is_one_seed = flag == "seeds" and len(value) == 1  # without a comma, it would be read as a count
            value = f"{value[0]}," if is_one_seed else ",".join(map(str, value))
        if value is not None:
            words += [f"--{flag}", str(value)]
    for flag, values in (("--set", settings), ("--plugin", plugins)):
        words += [word for value in values for word in (flag, value)]
    if serial:
        words.append("--serial")
    return without_secrets(shlex.join(words))
