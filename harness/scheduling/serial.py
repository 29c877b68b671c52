"""Running a backlog without Ray, one cell at a time."""

import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Generator
from dataclasses import replace
from multiprocessing.connection import Connection

import torch

from harness.cell.messages import Failure, Finished, Job, Refused, Started, Success, timed_out
from harness.cell.worker import work, work_elsewhere
from harness.identity.sources import OUR_ROOT
from harness.scheduling.backlog import Backlog


def run_serially(backlog: Backlog) -> Generator[Finished, None, None]:
    """In this process, where a debugger works; or, if cells have a timeout, in a child that can be killed."""
    child = _Child()
    try:
        while job := backlog.take() or backlog.take_portrait():
            if job.resources.gpus is None:
                gpus = int(torch.cuda.is_available())
                job = replace(job, resources=job.resources.model_copy(update={"gpus": gpus}))
            if backlog.has_time_limits:
                yield job, child.run(job)
            else:
                *_, result = work(job)
                assert not isinstance(result, Started)
                yield job, result
    finally:
        child.stop()


class _Child:
    def __init__(self) -> None:
        self._running: tuple[subprocess.Popen[bytes], Connection] | None = None

    def run(self, job: Job) -> Success | Failure:
        process, connection = self._running = self._running or _spawn()
        try:
            connection.send(job)
            message = connection.recv()
            if isinstance(message, Started):
                if not connection.poll(job.timeout and min(job.timeout, 1e6)):
                    self.stop()
                    return timed_out(job)
                message = connection.recv()
        except (EOFError, OSError):
            self.stop()
            return Failure(f"its process died with status {process.returncode}")
        return Failure(message.reason) if isinstance(message, Refused) else message

    def stop(self) -> None:
        if self._running:
            process, connection = self._running
            self._running = None
            process.kill()
            process.wait()
            connection.close()


def _spawn() -> tuple[subprocess.Popen[bytes], Connection]:
    ours, theirs = socket.socketpair()
    code = f"import sys; sys.path.append({str(OUR_ROOT)!r}); from harness.scheduling.serial import _serve; _serve"
    with theirs:
        # -P keeps the working folder off the import path. Ctrl-C is for the driver alone.
        command = [sys.executable, "-P", "-c", f"{code}({theirs.fileno()})"]
        process = subprocess.Popen(command, pass_fds=[theirs.fileno()], process_group=0)
    return process, Connection(ours.detach())


def _serve(descriptor: int) -> None:
    def follow_parent(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=follow_parent, args=[os.getppid()], daemon=True).start()
    connection = Connection(descriptor)
    try:
        while True:
            for message in work_elsewhere(connection.recv()):
                connection.send(message)
    except (EOFError, ConnectionError):
        return
