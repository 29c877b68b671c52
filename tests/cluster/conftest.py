"""Tests on separate hosts, a real Slurm and an autoscaler. Only `make test-cluster` collects them."""

import os
import shutil
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from .hosts import ENVIRONMENT, SECONDS, Network
from .slurm import REMOVE_CGROUP
from .sweep import Sweep, losses, write_sweep

collect_ignore_glob = [] if os.environ.get("JPOBENCH_TEST_CLUSTER") else ["*"]

_PACKAGES = {
    "unshare": "util-linux",
    "nsenter": "util-linux",
    "ip": "iproute2",
    "nft": "nftables",
    "slurmctld": "slurmctld",
    "slurmd": "slurmd",
    "sbatch": "slurm-client",
    "munged": "munge",
}


@pytest.fixture(scope="session", autouse=True)
def requirements():
    absent = [package for name, package in _PACKAGES.items() if not shutil.which(name, path=ENVIRONMENT["PATH"])]
    missing = list(dict.fromkeys(absent))
    if os.geteuid() != 0:
        missing.append("root")
    elif not missing and subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode:
        missing.append("the right to make namespaces")
    if missing:
        packages = " ".join(dict.fromkeys(_PACKAGES.values()))
        pytest.exit(f"make test-cluster needs root and the packages {packages}. Missing: {', '.join(missing)}.", 2)


@pytest.fixture(scope="session")
def serial_losses(requirements):
    with tempfile.TemporaryDirectory() as name:
        write_sweep(Path(name))
        command = ["jpobench", "run", "sweep.yaml", "--serial"]
        subprocess.run(
            command, cwd=name, env={**ENVIRONMENT, "HOME": name}, check=True, timeout=SECONDS, stdout=subprocess.DEVNULL
        )
        return losses(Path(name, "results/sweep"))


@pytest.fixture
def unwatched_network():
    with closing(Network(cleanup=REMOVE_CGROUP)) as network:
        yield network


@pytest.fixture
def network(unwatched_network):
    """A network on which no host may try to reach an outside address or look up a name."""
    yield unwatched_network
    for host in unwatched_network.hosts:
        assert host.outside_contacts() == {"unroutable": 0, "lookups": 0}, host.name


@pytest.fixture
def sweep(network, serial_losses):
    return Sweep(network, serial_losses)
