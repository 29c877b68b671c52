"""The command on the Ray that it starts by itself."""

import json
import os
import re
import resource
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

import analysis

WATCHED = "run --plugin toys.py --problems line --methods watched --sizes 1,2,3,4 --seeds 2 --out out"


def tracer():
    """strace, where it is installed and allowed."""
    command = ["strace", "-f", "--seccomp-bpf", "-e", "trace=bind,connect,sendto", "-o", "network.log"]
    works = shutil.which("strace") and subprocess.run([*command, "true"]).returncode == 0
    return command if works else []


def test_ray_gives_the_serial_losses_on_loopback_in_a_folder_of_clashing_names(spawn, cli, same_losses, table):
    for name in ("methods.py", "analysis.py", "harness.py", "problems/__init__.py"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text("raise RuntimeError('the user has a module of this name')")
    common = "--plugin toys.py --set jpo.iterations=5 --set gd.iterations=5"
    forwards = f"run --problems line,billiards --methods bfgs,gd,jpo,guess --sizes 1,4 --seeds 0,1 {common}"
    backwards = f"run --problems billiards,line --methods guess,jpo,gd,bfgs --sizes 4,1 --seeds 1,0 {common}"
    prefix = tracer()
    process = spawn(f"{forwards} --out ray", prefix)
    assert cli(f"{forwards} --serial --out serial").status == 0
    assert cli(f"{backwards} --serial --out backwards").status == 0
    assert process.wait() == 0, process.text
    assert not process.survivors(5)
    same_losses("ray", "serial")
    same_losses("ray", "backwards")
    assert set(table("ray", "cells")["threads"]) == {1}
    assert set(analysis.load("ray").portraits["problem"]) == {"line", "billiards"}
    if not prefix:
        pytest.skip("all passed but the check of network addresses, which needs strace")
    addresses = set(re.findall(r'(?:inet_addr\(|AF_INET6, )"([^"]+)"', Path("network.log").read_text()))
    assert addresses
    assert addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


def test_every_fault_is_recorded_with_its_cause_and_the_others_finish(spawn, cli, table, starts, emulated_gpus):
    faults = ("raise", "nan", "shape", "sys-exit", "exit", "exit-once", "hang", "memory", "import")
    methods = {fault: {"name": "faulty", "options": {"fault": fault}} for fault in faults}
    methods["hang"]["timeout"] = 2
    methods["greedy"] = {"name": "guess", "resources": {"cpus": 9999}}
    methods["chatty"] = {"sizes": [2, 3]}
    sweep = {"plugins": "toys.py", "sizes": 2, "problems": "line", "methods": {**methods, "guess": None}}
    Path("faults.yaml").write_text(json.dumps(sweep))
    process = spawn("run faults.yaml --out out", **emulated_gpus("3,5", broken="3"))
    process.until(lambda: "Failed: raise on line, N=2, seed 0" in process.text)
    assert "did not run" not in process.text
    assert process.wait() == 1
    assert not process.survivors(5)

    cells = table("out", "cells").set_index("method")
    assert set(cells.index[cells["status"] == "ok"]) == set(table("out")["method"]) == {"guess", "exit-once", "chatty"}
    assert cells["status"]["hang"] == "timeout"
    causes = {
        "raise": "RuntimeError: no [bold]luck[/bold]",
        "nan": "returned NaN",
        "shape": "not shape (2, 1)",
        "sys-exit": "tried to exit its process with status 3",
        "exit": "process died",
        "hang": "timeout of 2 s",
        "memory": "MemoryError, in 3 attempts",
        "import": "No module named 'no_such_module'",
    }
    status = cli("status out").out
    for method, cause in causes.items():
        assert all(cause in text for text in (cells["error"][method], process.text, status)), method
    assert "1 cell did not run. Cause: no node can meet the request for 9999 CPU" in process.text
    assert "Missing: greedy" in status
    assert "\x1b[2J" not in process.text + status
    assert "Passing over GPU 3 (Emulated 3): RuntimeError: no kernel image" in process.text
    assert (list(cells["device"]["chatty"]), cells["hardware"]["chatty"].iloc[1]) == (["cpu", "emu"], "Emulated 5")
    assert list(cells["output"]["chatty"]) == ["líne 0\nloss [red]\x1b[2J\n"] * 2
    assert all(cells["output"][fault].startswith("before the fault\n") for fault in faults)
    assert "last words\nstill running after" in cli("logs out --methods hang").out
    assert "in solve" in cells["traceback"]["raise"]
    assert {fault: starts().count(fault) for fault in faults} == dict.fromkeys(faults, 1) | {
        "exit": 3,
        "memory": 3,
        "exit-once": 2,
    }


@pytest.mark.slow
def test_a_sweep_that_is_stopped_in_every_way_ends_as_an_undisturbed_one(spawn, cli, tmp_path, starts, same_losses):
    hold = tmp_path / "hold"
    hold.touch()

    def saved():
        return len(list(Path("out/cells").glob("*")))

    def start_until_held(flags=""):
        before = starts().count("watched 2")
        process = spawn(f"{WATCHED} {flags}")
        process.until(lambda: starts().count("watched 2") > before and saved() == 4)
        return process

    process = start_until_held()
    assert "4 done, 0 failed, 0 stale, 4 missing" in cli("status out").out
    second = cli(WATCHED)
    assert (second.status, "in use by another jpobench run" in second.err) == (2, True)
    process.popen.kill()
    process.wait()
    assert not process.survivors()

    # A terminal and a batch system signal the whole group.
    for number in (signal.SIGINT, signal.SIGTERM):
        process = start_until_held()
        os.killpg(process.popen.pid, number)
        assert process.wait() == 128 + number, process.text
        assert "Finished cells are saved" in process.text
        assert "Traceback" not in process.text
        assert not process.survivors(10)
        assert list(analysis.load("out").cells["status"]) == ["ok"] * 4

    if hasattr(resource, "prlimit"):
        process = start_until_held("--serial")
        resource.prlimit(process.popen.pid, resource.RLIMIT_FSIZE, (6000, 6000))  # room for a part of a cell
        hold.unlink()
        assert process.wait() == 1, process.text
        assert "cannot be written" in process.text
        assert "Traceback" not in process.text
        assert len(analysis.load("out").cells) == 4

    hold.unlink(missing_ok=True)
    assert "4 done, 4 to compute" in cli(f"{WATCHED} --serial").err
    assert [starts().count(f"watched {n}") for n in (3, 4)] == [2, 2]
    cli(f"{WATCHED} --serial --out undisturbed")
    same_losses("out", "undisturbed")
