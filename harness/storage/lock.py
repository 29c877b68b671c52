"""Locking a result folder, so that it has one writer at a time."""

import errno
import os
import random
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from analysis.loading.folder import Folder
from harness.errors import InputError
from harness.storage.files import cannot_write, remove, unique_name, write_json

LEASE_SECONDS = 120
"""A lease that has not been renewed for this long belongs to a driver that is gone."""
LOCK_FILE, LEASES = ".lock", "locks"

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)
"""Lustre and NFS give these errors when they are mounted without locks."""


class _Leased(InputError):
    """Another driver holds a lease on the folder. That driver may have died."""


@contextmanager
def locked(folder: Folder, patience: float = 0, say: Callable[[str], None] = print) -> Iterator[bool]:
    """Lock the folder, and yield whether the lock is a lease. Wait up to `patience` seconds for another's lease.

    Raises InputError if another process writes to the folder, or if nobody can.
    """
    with ExitStack() as stack:
        try:
            is_lease = not (folder.is_local and _lock_file(folder, stack))
            if is_lease:
                _await_lease(folder, stack, patience, say)
        except OSError as error:
            raise InputError(cannot_write(folder, error)) from None
        yield is_lease


def _in_use(folder: Folder) -> str:
    return f"{folder.name}: in use by another jpobench run; wait for it, or choose another --out"


def _lock_file(folder: Folder, stack: ExitStack) -> bool:
    """Take a file lock, which the kernel frees however its holder ends. Returns False if there are no file locks."""
    Path(folder.root).mkdir(parents=True, exist_ok=True)
    try:
        # filelock's own fallback is a marker file, which would outlive a driver that is killed.
        stack.enter_context(FileLock(folder.path(LOCK_FILE), timeout=0, fallback_to_soft=False))
    except Timeout:
        raise InputError(_in_use(folder)) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        return False
    return True


def _await_lease(folder: Folder, stack: ExitStack, patience: float, say: Callable[[str], None]) -> None:
    """Take the lease once it is free. A job that is queued again may find its own last lease still there."""
    deadline = time.monotonic() + patience
    for attempt in count():
        try:
            return stack.enter_context(_lease(folder))
        except _Leased:
            if time.monotonic() >= deadline:
                raise
        if not attempt:
            say(f"{folder.name} is locked by another run; waiting up to {patience:g} s for that to end (--patience)")
        # Without jitter, two drivers could refuse each other for ever.
        time.sleep(LEASE_SECONDS / 24 * random.SystemRandom().uniform(0.5, 1))


@contextmanager
def _lease(folder: Folder) -> Iterator[None]:
    """Write our lease before looking for others, so that of two drivers that start together one sees the other."""
    mine = f"{LEASES}/{unique_name()}.json"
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
        for name in folder.files(LEASES, ".json"):
            if f"{LEASES}/{name}" != mine:
                _remove_if_expired(folder, f"{LEASES}/{name}", mine)
        yield
    finally:
        released.set()
        renewer.join()
        with suppress(OSError):
            remove(folder, mine)


def _remove_if_expired(folder: Folder, theirs: str, mine: str) -> None:
    holder = folder.read_json(theirs) or {}
    # Both times are the server's, so the drivers' clocks do not matter.
    then, now = (info.mtime for info in folder.filesystem.get_file_info([folder.path(theirs), folder.path(mine)]))
    left = LEASE_SECONDS - (now - then).total_seconds() if then and now else 0
    if left > 0 and not (holder.get("machine") == _machine() and _has_ended(holder["pid"])):
        who = f"process {holder.get('pid')} on {holder.get('host')}"
        raise _Leased(f"{_in_use(folder)} ({who}; if it is gone, its lock ends in {left:.0f} s)")
    remove(folder, theirs)


def _has_ended(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def _machine() -> str:
    """Identify this machine's process namespace. A host name would not do, since containers can share one."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    except OSError:
        return socket.gethostname()
