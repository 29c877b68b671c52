"""Computing the missing cells of a plan, and saving each as it ends."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime

from rich.console import Console

from analysis.errors import ResultsError
from analysis.loading.folder import Folder, RunRecord, portrait_file
from analysis.loading.parts import DamagedError, read_table
from harness.cell.devices import Card
from harness.cell.messages import Finished, Success
from harness.display import ProgressDisplay
from harness.planning.plan import Plan, sweep_text
from harness.planning.resume import Work
from harness.saving import Saver, stopped_by
from harness.scheduling.background import BackgroundDispatcher
from harness.scheduling.backlog import Backlog
from harness.scheduling.cluster import Cluster
from harness.scheduling.interrupts import Interrupts
from harness.scheduling.serial import run_serially
from harness.storage.files import mark, unique_name, write_json
from harness.storage.parts import (
    REPLACED,
    Index,
    new_part_name,
    read_cells,
    set_aside,
    with_problem_fingerprints,
    write_part,
)


@dataclass(frozen=True)
class Session:
    """The locked folder of a run, and the run's settings that change no result."""

    folder: Folder
    console: Console
    interrupts: Interrupts
    command: str
    patience: float | None
    jobs: int | None
    fail_fast: bool
    find_gpus: Callable[[], list[Card]]


def compute(session: Session, plan: Plan, index: Index, work: Work, cluster: Cluster | None) -> int:
    """Bring the folder up to the plan, serially if there is no cluster, and return how many cells failed.

    Raises RunError if cells are still missing at the end.
    """
    folder = session.folder
    with ExitStack() as stack:
        try:
            mark(folder)
            if work.computed or work.to_restore:
                stack.enter_context(_recorded(session, plan))
            set_aside(folder, index, work.to_set_aside)
            for rows in read_cells(folder.below(REPLACED), work.to_restore):
                write_part(folder, new_part_name(), with_problem_fingerprints(rows, work.problem_fingerprints))
        except OSError as error:
            raise stopped_by(folder, error) from error
        if not work.computed:
            return 0
        backlog = _backlog(folder, index, work)
        progress = stack.enter_context(ProgressDisplay(session.console, work.computed))
        saver = Saver(folder, work.computed, progress, session.fail_fast, tracebacks=cluster is None)
        if cluster is None:
            for finished in stack.enter_context(closing(run_serially(backlog, session.find_gpus()))):
                backlog.record_duration(finished)
                with session.interrupts.held():
                    saver.save([finished])
                if saver.should_stop:
                    break
        else:
            with session.interrupts.held():
                _run_on(cluster, session, backlog, saver, progress)
        saver.raise_if_incomplete()
        return progress.failed


def _run_on(cluster: Cluster, session: Session, backlog: Backlog, saver: Saver, progress: ProgressDisplay) -> None:
    dispatcher = BackgroundDispatcher(cluster, backlog, session.patience, session.jobs, progress.note)
    try:
        while not (session.interrupts.received or saver.should_stop) and dispatcher.is_running():
            ended = dispatcher.take()
            saver.save(_successes(ended) if session.interrupts.received else ended)
    finally:
        saver.save(_successes(dispatcher.stop()))


def _successes(ended: list[Finished]) -> list[Finished]:
    """Leave out the failures. Whatever stops the run may have reached the workers too, and caused them."""
    return [(job, result) for job, result in ended if isinstance(result, Success)]


@contextmanager
def _recorded(session: Session, plan: Plan) -> Iterator[None]:
    """Write the run's record, and add its duration at the end."""
    file, began = f"runs/{unique_name()}.json", time.monotonic()
    record = RunRecord(
        command=session.command,
        sweep=sweep_text(plan),
        started=datetime.now(UTC).isoformat(timespec="seconds"),
        seconds=None,
        plugins=[str(path) for path in plan.plugins],
        planned=[pairing.planned for pairing in plan.pairings],
    )
    write_json(session.folder, file, asdict(record))
    try:
        yield
    finally:
        with suppress(OSError):
            write_json(session.folder, file, asdict(replace(record, seconds=time.monotonic() - began)))


def _backlog(folder: Folder, index: Index, work: Work) -> Backlog:
    backlog = Backlog()
    for pairing, keys in work.to_compute:
        backlog.add(pairing, keys)
    backlog.record_stored_durations(index.cells)
    for label, pairing in {pairing.planned.problem: pairing for pairing, _ in work.to_compute}.items():
        with suppress(DamagedError, ResultsError):
            if read_table(folder, portrait_file(label, pairing.planned.identity["problem_fingerprint"])):
                continue
        backlog.add_portrait(pairing)
    return backlog
