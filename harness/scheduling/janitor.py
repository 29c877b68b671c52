"""Clearing up after a local Ray whose driver was killed, which Ray's agents outlive.

This file runs as a script beside the driver. It hears of the driver's end as the end of its input.
"""

import select
import shutil
import sys
from contextlib import suppress

import psutil


def watch(folder: str, driver: psutil.Process) -> None:
    """Ray's processes are those of the driver's descendants that were told of its private folder."""
    of_ray: set[psutil.Process] = set()

    def survey() -> None:
        with suppress(psutil.Error):
            for process in driver.children(recursive=True):
                with suppress(psutil.Error):
                    if any(f"{folder}/session_" in word for word in process.cmdline()):
                        of_ray.update((process, *process.children()))

    while not select.select([sys.stdin], [], [], 0.25)[0]:  # until Ray is up
        survey()
    survey()
    for line in sys.stdin:
        if line == "down\n":  # said outright, since a process forked from the driver keeps the pipe open
            break
    for process in of_ray:
        with suppress(psutil.Error):
            process.kill()  # psutil checks that the id has not passed to another process
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    watch(sys.argv[1], psutil.Process(int(sys.argv[2])))
