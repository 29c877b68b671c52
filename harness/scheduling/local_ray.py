"""The settings with which we start Ray, so that it contacts no outside address and leaves nothing behind."""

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
from typing import Any

BEFORE_IMPORT = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # means loopback only, on Linux too
    "RAY_USAGE_STATS_ENABLED": "0",
}
REAL_HOME = "JPOBENCH_REAL_HOME"
OBJECT_STORE_BYTES = 500 * 2**20

_HEAD_ADDRESS = "JPOBENCH_HEAD_ADDRESS"
_LONGEST_PARENT = 24
"""Socket paths hold 107 bytes, of which Ray takes about 65."""


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    """Set these environment variables for the duration of the block."""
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
    """Make a temporary folder that holds Ray's sockets and logs, and is the home of its own processes."""
    parent = tempfile.gettempdir()
    folder = Path(tempfile.mkdtemp(prefix="jpo", dir=parent if len(parent) <= _LONGEST_PARENT else "/tmp"))
    # Without this file in its home, Ray asks the clouds' metadata addresses where it is running.
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def janitor(folder: Path) -> Iterator[Callable[..., object]]:
    """Run janitor.py, which cleans up after Ray when the block ends or this process is killed.

    Call the function that this yields once Ray is up. If Ray runs in a session of its own, pass that session's id.
    """
    script = Path(__file__).with_name("janitor.py")
    process = subprocess.Popen(
        [sys.executable, "-P", str(script), str(folder), str(os.getpid())],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        bufsize=0,
        start_new_session=True,  # so that Ctrl-C does not reach it
    )

    def announce_start(session: int | None = None) -> None:
        assert process.stdin is not None
        with suppress(OSError):
            process.stdin.write(f"up {session or ''}\n".encode())

    try:
        yield announce_start
    finally:
        process.communicate(b"down\n")  # the script forks, so only the end of its output shows that it is done


def memory_of_slurm_job() -> int | None:
    """Return the bytes that Slurm has allocated on this node, if any. Ray would offer the whole node's memory."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    return 2**20 * (number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE")) or None


def fresh_token() -> dict[str, str]:
    return {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}


def for_ray_processes(home: Path) -> dict[str, str]:
    """Return the environment for a Ray on loopback, whose processes have this private folder as their home."""
    paths = [os.path.abspath(path) for path in os.environ.get("PYTHONPATH", "").split(os.pathsep) if path]
    return {
        **BEFORE_IMPORT,
        "HOME": str(home),
        REAL_HOME: str(Path.home()),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        **({"PYTHONPATH": os.pathsep.join(paths)} if paths else {}),
    }


def for_cluster_node(home: Path, head_address: str) -> dict[str, str]:
    """Return the environment in which `ray start` runs one node of the cluster whose head is at this IP:PORT."""
    return {
        **for_ray_processes(home),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1",
        "RAY_START_HOOK": f"{__name__}.{before_ray_start.__name__}",
        "RAY_TMPDIR": str(home),
        _HEAD_ADDRESS: head_address,
    }


def before_ray_start(parameters: Any, is_head: bool) -> None:
    """Make the two settings for which `ray start` has no flag. Ray calls this in that command's process."""
    parameters.ray_client_server_port = None  # its fixed port would allow one head on a machine

    # Ray takes its own address from the route to a public DNS server, even with --node-ip-address. That is the wrong
    # interface wherever the cluster has a network of its own, so the route to the head is used instead.
    services: Any = sys.modules["ray._private.services"]
    address_towards = services.get_node_ip_address
    services.get_node_ip_address = lambda address=None: address_towards(address or os.environ[_HEAD_ADDRESS])
    os.environ.update(BEFORE_IMPORT)  # Ray's other processes are told their address, and with this look up none
