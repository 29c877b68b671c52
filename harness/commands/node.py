"""`jpobench node`: one node of a Ray cluster, which runs in the foreground and leaves nothing behind."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from ipaddress import ip_address
from pathlib import Path

import psutil
from joblib import cpu_count
from rich.console import Console

from harness.display import count
from harness.errors import InputError, RunError
from harness.scheduling import local_ray
from harness.scheduling.connection import host_and_port

_DEFAULT_PORT = 6379
_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.1
_LOG_LINES_SHOWN = 12
_MEMORY_FOR_CELLS = 0.9
"""Cells may reserve this fraction of a Slurm job's memory. The rest is for Ray and the driver."""


def run_node(is_head: bool, address: str | None, cpus: int | None, gpus: int | None) -> None:
    """Run a head or a worker until a signal comes. Once it is up, print one line that ends with the head's address."""
    if address is None and not is_head:
        raise InputError("give --head to start a cluster, or --address HOST:PORT to join one")
    ip, port = _head_address(address or f"{socket.gethostname()}:{_DEFAULT_PORT}", is_head)
    token = _token_settings()
    cards = _working_gpus()[:gpus] if gpus != 0 else []
    if cpus is None:
        cpus = cpu_count()
    role = ["--head", f"--port={port}", "--include-dashboard=false"] if is_head else [f"--address={ip}:{port}"]

    with ExitStack() as stack:
        signals = stack.enter_context(_stop_signals())
        folder = stack.enter_context(local_ray.private_folder())
        settings = {**local_ray.for_cluster_node(folder, f"{ip}:{port}"), **token}
        if cards:
            settings["CUDA_VISIBLE_DEVICES"] = ",".join(cards)
        announce_start = stack.enter_context(local_ray.janitor(folder))
        ray = _start_ray([*role, *_resource_flags(cpus, len(cards))], folder, settings)
        announce_start(ray.pid)

        address_file, is_up = folder / "ray_current_cluster", False  # Ray writes this file last
        while not signals:
            if ray.poll() is not None and not signals:
                raise RunError(_why_ended(folder, is_up, is_head))
            if not is_up and address_file.exists() and (joined := address_file.read_text()):
                is_up = True
                offered = f"{count(cpus, 'CPU')} and {count(len(cards), 'GPU')}"
                print(f"{socket.gethostname()} is up, with {offered}. The head is at {joined}", flush=True)
            time.sleep(_POLL_SECONDS)


def _head_address(address: str, is_head: bool) -> tuple[str, int]:
    """Return the head's IP address and port, having checked that a head can listen there or is listening there."""
    if not (endpoint := host_and_port(address)):
        raise InputError(f"--address {address}: should be HOST:PORT")
    host, port = endpoint
    try:
        ip = socket.gethostbyname(host)
        if is_head:
            # Debian and Ubuntu give a machine's own name a loopback address, which no worker could reach.
            if ip_address(ip).is_loopback and host not in (ip, "localhost"):
                ip = next(_network_addresses(), ip)
            socket.create_server((ip, port)).close()
        else:
            socket.create_connection((ip, port), _CONNECT_SECONDS).close()  # Ray itself would try for minutes
    except (OSError, UnicodeError) as error:
        what = "start a head" if is_head else "reach the head"
        raise InputError(f"cannot {what} at {address}: {error}") from None
    return ip, port


def _network_addresses() -> Iterator[str]:
    """Yield the IPv4 addresses of this machine's active interfaces, other than loopback."""
    active = {name for name, state in psutil.net_if_stats().items() if state.isup}
    for name, entries in psutil.net_if_addrs().items():
        for entry in entries:
            if name in active and entry.family == socket.AF_INET and not ip_address(entry.address).is_loopback:
                yield entry.address


def _token_settings() -> dict[str, str]:
    """Return the environment that leads Ray to the user's token, although Ray's processes have another home."""
    if os.environ.get("RAY_AUTH_TOKEN"):
        return {"RAY_AUTH_MODE": "token"}
    file = Path(os.environ.get("RAY_AUTH_TOKEN_PATH") or Path.home() / ".ray/auth_token").absolute()
    if not file.is_file():
        raise InputError(
            f"the cluster's token is neither in RAY_AUTH_TOKEN nor in {file}; "
            "make one on the head with `ray get-auth-token --generate`, and copy its file to every node"
        )
    return {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN_PATH": str(file)}


def _working_gpus() -> list[str]:
    from harness.cell import devices  # here, so that a node with --gpus 0 does not import torch

    return [card.id for card in devices.working_cards(Console(stderr=True))]


def _resource_flags(cpus: int, gpus: int) -> list[str]:
    flags = [
        f"--num-cpus={cpus}",
        f"--num-gpus={gpus}",
        '--resources={"TPU": 0}',  # or Ray may ask a cloud's metadata address about TPUs
        f"--object-store-memory={local_ray.OBJECT_STORE_BYTES}",
    ]
    if memory := local_ray.memory_of_slurm_job():
        flags.append(f"--memory={int(memory * _MEMORY_FOR_CELLS)}")
    return flags


@contextmanager
def _stop_signals() -> Iterator[list[int]]:
    """Collect the signals that ask us to stop. One that is ignored, as under nohup, stays ignored."""
    received: list[int] = []
    before = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
        if signal.getsignal(number) != signal.SIG_IGN
    }
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _start_ray(flags: list[str], folder: Path, settings: dict[str, str]) -> subprocess.Popen[bytes]:
    # The system picks these ports, so that several clusters can share a machine.
    ports = ["--min-worker-port=0", "--max-worker-port=0", "--dashboard-agent-listen-port=0"]
    command = [sys.executable, "-u", "-m", "ray.scripts.scripts", "start", "--block", f"--temp-dir={folder}"]
    with (folder / "start.log").open("w") as log:
        return subprocess.Popen(
            [*command, *ports, *flags],
            env={**os.environ, **settings},
            cwd=folder,  # in the user's folder, a methods.py would shadow ours
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )


def _why_ended(folder: Path, was_up: bool, is_head: bool) -> str:
    if not was_up:
        summary = "Ray did not start"
    elif is_head:
        summary = "the head has stopped"
    else:
        summary = "this node has stopped, as it does when it loses the head for a minute"
    log = (folder / "start.log").read_text(errors="replace").expandtabs()
    without_frames = re.sub(r"Traceback \(most recent call last\):\n( .*\n)*", "", log)
    lines = [line for line in without_frames.splitlines() if line.strip()]
    return "\n".join([f"{summary}. The end of Ray's output:", *lines[-_LOG_LINES_SHOWN:]])
