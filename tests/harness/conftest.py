import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import psutil
import pytest

from harness.cli import main

KEY = ["problem", "method", "n", "seed"]
PROGRAM = Path(sys.executable).with_name("jpobench")


@dataclass(frozen=True)
class Outcome:
    status: int
    out: str
    err: str


class Process:
    """The installed command, in a process of its own."""

    def __init__(self, command, tag, log, **environment):
        self.log, self.tag = log, tag
        with log.open("w") as file:
            self.popen = subprocess.Popen(
                command,
                stdout=file,
                stderr=subprocess.STDOUT,
                env={**os.environ, "TOY_TAG": tag, **environment},
                start_new_session=True,
            )

    @property
    def text(self):
        return self.log.read_text()

    def wait(self):
        return self.popen.wait(300)

    def until(self, condition):
        deadline = time.monotonic() + 300
        while not condition():
            assert self.popen.poll() is None or condition(), self.text
            assert time.monotonic() < deadline, self.text
            time.sleep(0.05)

    def survivors(self, seconds=60):
        """Its descendants that do not end. Workers overwrite their environment, but keep the session."""

        def is_ours(process):
            try:
                return process.status() != psutil.STATUS_ZOMBIE and (
                    os.getsid(process.pid) == self.popen.pid or process.environ().get("TOY_TAG") == self.tag
                )
            except (psutil.Error, OSError):
                return False

        deadline = time.monotonic() + seconds
        while (found := list(filter(is_ours, psutil.process_iter()))) and time.monotonic() < deadline:
            time.sleep(0.2)
        return found


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder but for toys.py."""
    folder = tmp_path / "here"
    folder.mkdir()
    shutil.copy(Path(__file__).with_name("toys.py"), folder)
    monkeypatch.chdir(folder)
    monkeypatch.setenv("TOY_NOTES", str(tmp_path))
    monkeypatch.setenv("COLUMNS", "120")
    return folder


@pytest.fixture
def starts(tmp_path):
    """What the toy methods have noted."""
    return lambda: (tmp_path / "log").read_text().splitlines() if (tmp_path / "log").exists() else []


@pytest.fixture
def cli(here, capsys):
    """Run a command line in this process."""

    def run(line, *more):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ending:
            main([*line.split(), *map(str, more)])
        return Outcome(ending.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def toy(cli, monkeypatch):
    """A serial run of the toys; later flags win. It leaves out the closing tables, which take most of its time."""

    def run(flags="", *more, methods="guess", sizes="2,3"):
        grid = f"--problems line --methods {methods} --sizes {sizes} --seeds 2"
        with monkeypatch.context() as patch:
            patch.setattr("analysis.terminal.print_summary", lambda *_: False)
            return cli(f"run --plugin toys.py {grid} --serial --out out {flags}", *more)

    return run


@pytest.fixture
def spawn(here, tmp_path):
    started = []
    short = tempfile.mkdtemp(dir="/tmp")  # takes the Ray folders of killed drivers with it

    def start(line, prefix=(), program=PROGRAM, **environment):
        name = f"{short}-{len(started)}"
        log = tmp_path / f"process-{len(started)}.log"
        started.append(Process([*prefix, program, *line.split()], name, log, TMPDIR=short, **environment))
        return started[-1]

    yield start
    for process in started:
        process.popen.kill()
        process.popen.wait()
        for survivor in process.survivors(5):
            survivor.kill()
    shutil.rmtree(short, ignore_errors=True)


@pytest.fixture(scope="session")
def table():
    """A table as an outside script reads it, in a fixed order."""

    def read(folder, name="examples"):
        frame = pd.read_parquet(Path(folder) / name)
        return frame.sort_values(KEY + ["example"] * (name == "examples"), ignore_index=True, kind="stable")

    return read


@pytest.fixture(scope="session")
def same_losses(table):
    def check(first, second):
        columns = [*KEY, "example", "start_loss", "fit_loss", "loss"]
        assert len(table(first))
        pd.testing.assert_frame_equal(table(first)[columns], table(second)[columns], check_exact=True)
        assert table(first, "cells")[KEY].equals(table(second, "cells")[KEY])
        assert table(first, "curves")[KEY].equals(table(second, "curves")[KEY])

    return check
