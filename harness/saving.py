"""Storing the cells that have ended, and telling the user how they ended."""

import tempfile
from collections import Counter
from contextlib import suppress

import pyarrow as pa

from analysis.loading.folder import Folder, portrait_file
from analysis.loading.parts import Rows
from analysis.schema import PORTRAITS
from harness.cell.messages import Failure, Finished, Job, NotRun, Success, describe
from harness.display import ProgressDisplay, count
from harness.errors import RunError
from harness.storage.files import cannot_write, write_table
from harness.storage.parts import Appender, new_part_name, rows_of, write_part

_MOST_REASONS = 3


class Saver:
    """Saves the results of a run of `total` cells."""

    def __init__(
        self, folder: Folder, total: int, progress: ProgressDisplay, fail_fast: bool, tracebacks: bool
    ) -> None:
        self._folder, self._total, self._progress = folder, total, progress
        self._fail_fast, self._tracebacks = fail_fast, tracebacks
        self._appender = Appender(folder, total)
        self._not_run: Counter[str] = Counter()
        """The number of cells that stay missing, for each reason."""

    @property
    def should_stop(self) -> bool:
        return self._fail_fast and bool(self._progress.failed or self._not_run)

    def save(self, ended: list[Finished]) -> None:
        cells = [(job, result) for job, result in ended if not job.is_portrait and not isinstance(result, NotRun)]
        rows = [rows_of(job, result) for job, result in cells]
        try:
            self._appender.add(rows)
        except OSError as error:
            raise stopped_by(self._folder, error, _rescue(rows)) from error
        self._progress.advance(len(cells), sum(isinstance(result, Failure) for _, result in cells))
        for job, result in ended:
            if job.is_portrait:
                self._save_portrait(job, result)
            elif isinstance(result, NotRun):
                self._not_run[result.reason] += 1
            elif isinstance(result, Failure):
                self._report(job, result)
            else:
                for warning in result.warnings:
                    if self._progress.should_show(warning, times=1):
                        self._progress.note(warning)
        # If the run ends here, its last message gives the reasons.
        if self._progress.ended + self._not_run.total() < self._total and not self.should_stop:
            for reason in self._not_run:
                if self._progress.should_show(reason, times=1):
                    self._progress.note(f"Some cells cannot run, and the others go on: {reason}")

    def raise_if_incomplete(self) -> None:
        """Raise one RunError that says which cells are missing, why, and how to go on."""
        missing, failed = self._total - self._progress.ended, self._progress.failed
        if not missing:
            return
        sentences = [f"{count(missing)} did not run."]
        for reason, _ in self._not_run.most_common(_MOST_REASONS):
            sentences.append(f"Cause: {reason}.")
        if failed:
            sentences.append(f"{count(failed)} failed; `jpobench status` says why.")
        if self.should_stop:
            sentences.append("--fail-fast stopped the run.")
        sentences.append("Finished cells are saved; run the same command again to compute the missing ones.")
        raise RunError(" ".join(sentences))

    def _report(self, job: Job, failure: Failure) -> None:
        if self._progress.should_show((job.pair, failure.error)):
            self._progress.note(f"Failed: {describe(job.key)}: {failure.error}")
        if (
            (self._tracebacks or self._fail_fast)
            and failure.traceback
            and self._progress.should_show(job.pair, times=1)
        ):
            self._progress.note(failure.traceback.rstrip())

    def _save_portrait(self, job: Job, result: Success | Failure | NotRun) -> None:
        label = job.template.problem.label
        if isinstance(result, Failure):
            self._progress.note(f"The report will have no picture of {label}: {result.error}")
        elif isinstance(result, Success):
            table = pa.Table.from_batches([pa.ipc.read_record_batch(result.batches["portraits"], PORTRAITS)])
            with suppress(OSError):
                write_table(self._folder, portrait_file(label, job.template.columns["problem_fingerprint"]), table)


def _rescue(rows: list[Rows]) -> str:
    """Save these cells in the temporary folder, which is often on another disk, and return a sentence that says so."""
    try:
        spare = Folder.at(tempfile.mkdtemp(prefix="jpobench-rescued-"))
        write_part(spare, new_part_name(), Rows.joined(rows))
    except OSError:
        return ""
    return f" The last cells to finish are in {spare.name}, for `jpobench merge`."


def stopped_by(folder: Folder, error: OSError, more: str = "") -> RunError:
    return RunError(
        f"{cannot_write(folder, error)}. The cells saved so far are intact; "
        f"mend this and run the same command again.{more}"
    )
