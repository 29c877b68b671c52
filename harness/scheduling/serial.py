"""Running a backlog without Ray, one cell at a time."""

import os
import shutil
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path

from harness.cell.devices import Card
from harness.cell.messages import CodeMismatch, Failure, Finished, Job, NodeFault, NotRun, Started, Success, timed_out
from harness.cell.output import SCRATCH, as_stored
from harness.cell.process import python_command
from harness.cell.worker import work, work_in_subprocess
from harness.scheduling.backlog import Backlog


def run_serially(backlog: Backlog, cards: Sequence[Card]) -> Generator[Finished, None, None]:
    """Run the cells in this process, where a debugger works. If any has a timeout, use a child that can be killed."""
    child = _Child()
    try:
        while job := backlog.take() or backlog.take_portrait():
            if job.resources.gpus is None:
                job = replace(job, resources=job.resources.model_copy(update={"gpus": 1 if cards else 0}))
            job = replace(job, card=cards[0].index if cards else 0)
            if backlog.has_time_limits:
                ended = _outcome(child.run(job))
                if not isinstance(ended, NotRun):
                    print(ended.output or "", end="", flush=True)
                yield job, ended
            else:
                *_, result = work(job)
                assert not isinstance(result, Started)
                yield job, _outcome(result)
    finally:
        child.stop()


def _outcome(message: Success | Failure | NodeFault | CodeMismatch) -> Success | Failure | NotRun:
    if isinstance(message, NodeFault) and not message.is_node_at_fault():
        return message.failure
    return NotRun(message.reason) if isinstance(message, NodeFault | CodeMismatch) else message


class _Child:
    def __init__(self) -> None:
        self._running: tuple[subprocess.Popen[bytes], Connection, str] | None = None

    def run(self, job: Job) -> Success | Failure | NodeFault | CodeMismatch:
        process, connection, _ = self._running = self._running or _spawn()
        file = None
        try:
            connection.send(job)
            message = connection.recv()
            if isinstance(message, Started):
                file = message.output_file
                if not connection.poll(job.timeout and min(job.timeout, 1e6)):
                    return timed_out(job, self.stop(file))
                message = connection.recv()
        except (EOFError, OSError):
            output = self.stop(file)
            return Failure(f"its process died with status {process.returncode}", output=output)
        return message

    def stop(self, output_file: str | None = None) -> str | None:
        """Kill the child, and return what it printed to this file."""
        output = None
        if self._running:
            process, connection, scratch = self._running
            self._running = None
            process.kill()
            process.wait()
            connection.close()
            with suppress(OSError):
                output = as_stored(Path(output_file).read_bytes()) if output_file else None
            shutil.rmtree(scratch, ignore_errors=True)
        return output


def _spawn() -> tuple[subprocess.Popen[bytes], Connection, str]:
    ours, theirs = socket.socketpair()
    scratch = tempfile.mkdtemp(prefix="jpo")
    with theirs:
        # A process group of its own keeps Ctrl-C from the child.
        command = python_command(_serve, theirs.fileno())
        environment = {**os.environ, SCRATCH: scratch}
        process = subprocess.Popen(command, pass_fds=[theirs.fileno()], process_group=0, env=environment)
    return process, Connection(ours.detach()), scratch


def _serve(descriptor: int) -> None:
    def exit_with_parent(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        shutil.rmtree(os.environ[SCRATCH], ignore_errors=True)
        os._exit(1)

    threading.Thread(target=exit_with_parent, args=[os.getppid()], daemon=True).start()
    connection = Connection(descriptor)
    try:
        while True:
            for message in work_in_subprocess(connection.recv()):
                connection.send(message)
    except (EOFError, ConnectionError):
        shutil.rmtree(os.environ[SCRATCH], ignore_errors=True)
