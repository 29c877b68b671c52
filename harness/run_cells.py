"""Computing the missing cells of a plan, and saving each as it ends."""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime

import pyarrow as pa
from rich.console import Console

from analysis.errors import ResultsError
from analysis.loading.folder import Folder, RunRecord, portrait_file
from analysis.loading.parts import DamagedError, Rows, read_table
from analysis.schema import PORTRAITS
from harness.cell.devices import Card
from harness.cell.messages import Failure, Finished, Job, Success, describe
from harness.display import Ticker
from harness.errors import RunError
from harness.planning.plan import Plan, sweep_text
from harness.planning.resume import Work
from harness.scheduling.backlog import Backlog
from harness.scheduling.cluster import Cluster
from harness.scheduling.dispatcher import Dispatcher
from harness.scheduling.interrupts import Interrupts
from harness.scheduling.serial import run_serially
from harness.storage.files import cannot_write, mark, unique_name, write_json, write_table
from harness.storage.parts import (
    REPLACED,
    Appender,
    Index,
    new_part_name,
    read_cells,
    rows_of,
    set_aside,
    with_problem_fingerprints,
    write_part,
)

_GATHERING_SECONDS = 0.05
"""A write costs more than a short cell, so those that end within this time are saved together."""


@dataclass(frozen=True)
class Session:
    """One run's hold on its folder."""

    folder: Folder
    console: Console
    interrupts: Interrupts
    command: str
    patience: float | None
    jobs: int | None
    find_gpus: Callable[[], list[Card]]


def compute(session: Session, plan: Plan, index: Index, work: Work, cluster: Cluster | None) -> int:
    """Bring the folder up to the plan, serially if there is no cluster. Returns how many cells failed."""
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
            raise _stopped_by(folder, error) from error
        if not work.computed:
            return 0
        backlog = _backlog(folder, index, work)
        ticker = stack.enter_context(Ticker(session.console, work.computed))
        saver = _Saver(folder, Appender(folder, work.computed), backlog, ticker, tracebacks=cluster is None)
        if cluster is None:
            for finished in stack.enter_context(closing(run_serially(backlog, session.find_gpus()))):
                with session.interrupts.held():
                    saver.save([finished])
        else:
            dispatcher = Dispatcher(cluster, backlog, session.patience, ticker.note, session.jobs)

            def goes_on() -> bool:
                return not (dispatcher.is_done or session.interrupts.received)

            with session.interrupts.held():
                while goes_on():
                    gathered, until = dispatcher.step(), time.monotonic() + _GATHERING_SECONDS
                    try:
                        while gathered and time.monotonic() < until and goes_on():
                            gathered += dispatcher.step()
                    finally:
                        saver.save(gathered)
                # The signal may have reached the workers too, and what it did to them is no result.
                saver.save([ended for ended in dispatcher.collect() if isinstance(ended[1], Success)])
        return ticker.failed


@contextmanager
def _recorded(session: Session, plan: Plan) -> Iterator[None]:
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
    backlog.learn_from(index.cells)
    for label, pairing in {pairing.planned.problem: pairing for pairing, _ in work.to_compute}.items():
        with suppress(DamagedError, ResultsError):
            if read_table(folder, portrait_file(label, pairing.planned.identity["problem_fingerprint"])):
                continue
        backlog.add_portrait(pairing)
    return backlog


@dataclass(frozen=True)
class _Saver:
    folder: Folder
    appender: Appender
    backlog: Backlog
    ticker: Ticker
    tracebacks: bool

    def save(self, ended: list[Finished]) -> None:
        cells = [(job, result) for job, result in ended if not job.is_portrait]
        rows = [rows_of(finished) for finished in cells]
        try:
            self.appender.add(rows)
        except OSError as error:
            raise _stopped_by(self.folder, error, _rescue(rows)) from error
        for job, result in ended:
            self.backlog.learn((job, result))
            if job.is_portrait:
                self._save_portrait(job, result)
            elif isinstance(result, Failure):
                self._report(job, result)
            elif result.warning and self.ticker.is_news(result.warning, times=1):
                self.ticker.note(result.warning)
        self.ticker.advance(len(cells), sum(isinstance(result, Failure) for _, result in cells))

    def _report(self, job: Job, failure: Failure) -> None:
        if self.ticker.is_news((job.key[:2], failure.error)):
            self.ticker.note(f"Failed: {describe(job.key)}: {failure.error}")
        if self.tracebacks and failure.traceback and self.ticker.is_news(job.key[:2], times=1):
            self.ticker.note(failure.traceback.rstrip())

    def _save_portrait(self, job: Job, result: Success | Failure) -> None:
        label = job.recipe.problem.label
        if isinstance(result, Failure):
            self.ticker.note(f"The report will have no picture of {label}: {result.error}")
            return
        table = pa.Table.from_batches([pa.ipc.read_record_batch(result.batches["portraits"], PORTRAITS)])
        with suppress(OSError):
            write_table(self.folder, portrait_file(label, job.recipe.columns["problem_fingerprint"]), table)


def _rescue(rows: list[Rows]) -> str:
    """The cells in hand may have taken hours, and the temporary folder is often on another disk."""
    try:
        spare = Folder.at(tempfile.mkdtemp(prefix="jpobench-rescued-"))
        write_part(spare, new_part_name(), Rows.joined(rows))
    except OSError:
        return ""
    return f" The last cells to finish are in {spare.name}, for `jpobench merge`."


def _stopped_by(folder: Folder, error: OSError, more: str = "") -> RunError:
    return RunError(
        f"{cannot_write(folder, error)}. The cells saved so far are intact; "
        f"mend this and run the same command again.{more}"
    )
