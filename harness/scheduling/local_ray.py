"""The environment in which a Ray started on this machine stays on this machine."""

import os
import secrets
import shutil
import site
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

BEFORE_IMPORT = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # means loopback only, on Linux too
    "RAY_USAGE_STATS_ENABLED": "0",
}
REAL_HOME = "JPOBENCH_REAL_HOME"

_LONGEST_PARENT = 24
"""Socket paths hold 107 bytes, of which Ray takes about 65."""


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def private_folder() -> Iterator[Path]:
    """For Ray's sockets and logs, and as the home of its own processes."""
    parent = tempfile.gettempdir()
    folder = Path(tempfile.mkdtemp(prefix="jpo", dir=parent if len(parent) <= _LONGEST_PARENT else "/tmp"))
    # Without this file in its home, Ray asks the clouds' metadata addresses where it is running.
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def janitor(folder: Path) -> Iterator[Callable[[], object]]:
    """Gives a function to call once Ray is up. Its own session keeps signals to our group from it."""
    script = Path(__file__).with_name("janitor.py")
    command = [sys.executable, "-P", str(script), str(folder), str(os.getpid())]
    process = subprocess.Popen(
        command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, bufsize=0, start_new_session=True
    )

    def tell(word: bytes) -> None:
        assert process.stdin is not None
        with suppress(OSError):
            process.stdin.write(word)

    with process:
        try:
            yield lambda: tell(b"up\n")
        finally:
            tell(b"down\n")


def memory_of_slurm_job() -> int | None:
    """In bytes. Ray would offer that of the whole node."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    return 2**20 * (number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE")) or None


def fresh_token() -> dict[str, str]:
    return {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}


def for_ray_processes(home: Path) -> dict[str, str]:
    paths = [os.path.abspath(path) for path in os.environ.get("PYTHONPATH", "").split(os.pathsep) if path]
    return {
        **BEFORE_IMPORT,
        "HOME": str(home),
        REAL_HOME: str(Path.home()),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        **({"PYTHONPATH": os.pathsep.join(paths)} if paths else {}),
    }
