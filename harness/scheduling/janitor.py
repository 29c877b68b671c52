"""A script that kills what is left of a Ray and removes its folder, even if the process that started Ray is killed.

Its arguments are the folder and the id of that process, its owner. It reads two lines from the owner: `up` once Ray
has started, followed by the id of Ray's session if Ray has one of its own, and `down` when Ray is to end. The end of
the input counts as `down`.
"""

import os
import select
import shutil
import signal
import sys
import time
from contextlib import suppress

import psutil

_KILL_SECONDS = 5


def watch(folder: str, owner: psutil.Process) -> None:
    """Wait for the owner's end, then clean up."""
    # Ray's agents outlive their parents, so they must be found while they are still the owner's descendants.
    found: set[psutil.Process] = set()
    while not select.select([sys.stdin], [], [], 0.25)[0]:
        found |= _descendants_using(folder, owner)
    found |= _descendants_using(folder, owner)
    session = None
    for word, *arguments in map(str.split, sys.stdin):
        if word == "down":  # a process forked from the owner would keep the pipe open
            break
        if arguments:
            session = int(arguments[0])
    _kill(folder, found, session)
    shutil.rmtree(folder, ignore_errors=True)


def _descendants_using(folder: str, owner: psutil.Process) -> set[psutil.Process]:
    found: set[psutil.Process] = set()
    with suppress(psutil.Error):
        for process in owner.children(recursive=True):
            with suppress(psutil.Error):
                if _is_started_by_ray(process, folder):
                    found.update((process, *process.children()))
    return found


def _is_started_by_ray(process: psutil.Process, folder: str) -> bool:
    """Tell whether the process belongs to this Ray and has not yet changed its title, as agents and workers do."""
    return any(f"{folder}/session_" in word for word in process.cmdline()) and process.environ().get("HOME") == folder


def _kill(folder: str, found: set[psutil.Process], session: int | None) -> None:
    """Kill these processes, the session's, and workers that were still starting, until none is left."""
    deadline = time.monotonic() + _KILL_SECONDS
    is_any_left = True
    while is_any_left and time.monotonic() < deadline:
        is_any_left = False
        for process in psutil.process_iter():
            with suppress(psutil.Error, ProcessLookupError):
                is_ours = process in found or os.getsid(process.pid) == session or _is_started_by_ray(process, folder)
                if is_ours and process.status() != psutil.STATUS_ZOMBIE:
                    process.kill()
                    is_any_left = True
        time.sleep(0.01)


if __name__ == "__main__":
    # Slurm's proctrack/linuxproc signals, and then kills, every descendant of a job. The fork leaves that tree.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if os.fork() == 0:
        watch(sys.argv[1], psutil.Process(int(sys.argv[2])))
