"""The package as users get it, away from the checkout."""

import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from harness.identity.sources import OUR_PACKAGES, OUR_ROOT

PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check", "--quiet", "--no-cache-dir"]
OFFLINE = ["--no-index", "--no-deps", "--no-build-isolation"]


@pytest.mark.parametrize(("origin", "flag"), [pytest.param("wheel", "", marks=pytest.mark.slow), ("git", "--serial")])
def test_it_runs_a_preset_beside_the_users_own_modules(origin, flag, spawn, tmp_path, table):
    source = tmp_path / "source"
    for package in OUR_PACKAGES:
        shutil.copytree(OUR_ROOT / package, source / package, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(OUR_ROOT / file, source)
    if origin == "wheel":
        subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, source], check=True)
        (requirement,), commit = tmp_path.glob("*.whl"), ""
    else:
        git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for command in ("init -q", "add .", "commit -q --no-verify -m test"):
            subprocess.run([*git, *command.split()], check=True)
        requirement = f"git+{source.as_uri()}"
        commit = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()

    # The dependencies are borrowed. A path in a .pth file does not bring the editable install along.
    environment = tmp_path / "environment"
    venv.create(environment, symlinks=True)
    (packages,) = environment.glob("lib/python*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    python = environment / "bin/python"
    subprocess.run(
        [python, *PIP[1:], "install", "--no-compile", "--ignore-installed", *OFFLINE, requirement], check=True
    )
    shutil.rmtree(source)
    home = subprocess.check_output([python, "-c", "import harness; print(harness.__file__)"], text=True)
    assert Path(home.strip()).is_relative_to(packages)

    for name in ("analysis.py", "methods.py"):
        Path(name).write_text("raise RuntimeError('the user has a module of this name')")
    # A plug-in's fingerprint must not follow its imports into the borrowed libraries.
    run = f"run quick --plugin mine.py --problems billiards --methods bfgs,mine --sizes 2 --seeds 1 {flag}"
    for line in ("new method mine", run):
        process = spawn(line, program=environment / "bin/jpobench")
        assert process.wait() == 0, process.text
    cells = table("results/quick", "cells").fillna({"commit": ""})
    assert list(zip(cells["status"], cells["commit"], strict=True)) == [("ok", commit)] * 2
