"""Where a result came from: hardware, package versions and commit."""

import json
import platform
import subprocess
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

from harness.identity.sources import OUR_ROOT

LIBRARIES = (
    *("jpobench", "ray", "pyarrow", "h5py"),
    *("torch", "numpy", "scipy", "numba", "llvmlite", "cma", "zuko", "phiflow", "phiml"),
)


@cache
def versions() -> str:
    found = {"python": platform.python_version()}
    for package in LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return json.dumps(found, sort_keys=True)


@cache
def cpu_model() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    if platform.system() == "Darwin" and (model := _output("sysctl", "-n", "machdep.cpu.brand_string")):
        return model
    return platform.processor() or platform.machine()


@cache
def commit() -> str | None:
    """Return the commit of the checkout that this code runs from, or of the git URL that it was installed from."""
    if (OUR_ROOT / ".git").exists():
        git = ("git", "--no-optional-locks", "-C", str(OUR_ROOT))
        head = _output(*git, "rev-parse", "HEAD")
        is_dirty = _output(*git, "status", "--porcelain", "--untracked-files=no")
        return f"{head}-dirty" if head and is_dirty else head
    with suppress(metadata.PackageNotFoundError, KeyError):
        origin = json.loads(metadata.distribution("jpobench").read_text("direct_url.json") or "{}")
        return origin["vcs_info"]["commit_id"]
    return None


def _output(*command: str) -> str | None:
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True, timeout=10).stdout.strip()
    except (OSError, subprocess.SubprocessError):
        return None
