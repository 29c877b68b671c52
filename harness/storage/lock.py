"""One writer for a result folder at a time."""

import os
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from analysis.loading.folder import Folder
from harness.errors import InputError
from harness.storage.files import remove, unique_name, write_json

LEASE_SECONDS = 120
"""A lease that has not been renewed for this long belongs to a driver that is gone."""


@contextmanager
def locked(folder: Folder) -> Iterator[None]:
    """Raises InputError if another process writes to the folder, or if nobody can."""
    with ExitStack() as stack:
        try:
            if not (folder.is_local and _lock_file(folder, stack)):
                stack.enter_context(_lease(folder))
        except OSError as error:
            raise InputError(f"{folder.name}: cannot be written: {error.strerror or error}") from None
        yield


def _in_use(folder: Folder, advice: str = "") -> InputError:
    return InputError(f"{folder.name}: in use by another jpobench run; wait for it, or choose another --out{advice}")


def _lock_file(folder: Folder, stack: ExitStack) -> bool:
    """The kernel frees this lock however its holder ends. False where the file system has no locks."""
    Path(folder.root).mkdir(parents=True, exist_ok=True)
    try:
        stack.enter_context(FileLock(folder.path(".lock"), timeout=0))
    except Timeout:
        raise _in_use(folder) from None
    except NotImplementedError:
        return False
    return True


@contextmanager
def _lease(folder: Folder) -> Iterator[None]:
    """Write, then look: of two drivers that start together, at least one sees the other."""
    mine = f"locks/{unique_name()}.json"
    holder = {"host": socket.gethostname(), "machine": _machine(), "pid": os.getpid()}
    write_json(folder, mine, holder)
    released = threading.Event()

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / 6):
            with suppress(OSError):
                write_json(folder, mine, holder)

    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        for name in folder.files("locks", ".json"):
            if f"locks/{name}" != mine:
                _break_or_refuse(folder, f"locks/{name}", mine)
        yield
    finally:
        released.set()
        renewer.join()
        with suppress(OSError):
            remove(folder, mine)


def _break_or_refuse(folder: Folder, theirs: str, mine: str) -> None:
    holder = folder.read_json(theirs) or {}
    # Both times are the server's, so the drivers' clocks do not matter.
    then, now = (info.mtime for info in folder.filesystem.get_file_info([folder.path(theirs), folder.path(mine)]))
    left = LEASE_SECONDS - (now - then).total_seconds() if then and now else 0
    if left > 0 and not (holder.get("machine") == _machine() and _has_ended(holder["pid"])):
        who = f"process {holder.get('pid')} on {holder.get('host')}"
        raise _in_use(folder, f" ({who}; if it is gone, its lock ends in {left:.0f} s)")
    remove(folder, theirs)


def _has_ended(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def _machine() -> str:
    """Equal only where process ids mean the same: containers can share a host name."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    except OSError:
        return socket.gethostname()
