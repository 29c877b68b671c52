"""A fault of the cluster never becomes a failed cell, and never costs a finished one."""

import json
import signal
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

import analysis

WATCHED = "run --plugin toys.py --problems line --methods watched --seeds 1 --out out"

NEIGHBOURS = """
import os, signal, time
from pathlib import Path
from toys import Guess, Line, note

NOTES = Path(os.environ["TOY_NOTES"])

class Innocent(Guess):
    name = "innocent"
    def solve(self, task):
        if note("innocent") < 3:
            (NOTES / f"victim-{os.getpid()}").touch()
            time.sleep(600)
        return super().solve(task)

class Hog(Guess):
    '''Does what the kernel does when memory runs out: it kills the neighbour, and then the hog.'''
    name = "hog"
    def solve(self, task):
        if note("hog") < 3:
            while not (victims := list(NOTES.glob("victim-*"))):
                time.sleep(0.05)
            victims[0].unlink()
            os.kill(int(victims[0].name.removeprefix("victim-")), signal.SIGKILL)
        import ray
        print("reserved", ray.get_runtime_context().get_assigned_resources()["CPU"])
        os.kill(os.getpid(), signal.SIGKILL)

class Needy(Guess):
    name = "needy"
    def solve(self, task):
        __import__("only_here")
        return super().solve(task)
"""


@pytest.fixture
def hold(tmp_path):
    """While this file exists, `watched` waits at N <= 2."""
    (tmp_path / "hold").touch()
    return tmp_path / "hold"


def saved():
    return len(list(Path("out/cells").glob("*")))


def statuses():
    return list(analysis.load("out").cells["status"])


def processes_of(node):
    raylet = psutil.Process(node.all_processes["raylet"][0].process.pid)
    return [raylet, *raylet.children(recursive=True)]


def gcs_of(process):
    (gcs,) = (child for child in psutil.Process(process.popen.pid).children() if child.name() == "gcs_server")
    return gcs


@pytest.mark.slow
def test_a_cell_on_a_silent_node_is_retried_and_is_no_timeout(here, hold, nodes, spawn, starts):
    first = nodes.add(num_cpus=1)
    process = spawn(f"{WATCHED} --sizes 2 --timeout 5 --address {nodes.address} --patience 300")
    process.until(starts)
    frozen = processes_of(first)
    try:
        for member in frozen:
            member.suspend()
        hold.unlink()
        process.until(lambda: "Retrying watched on line, N=2, seed 0: its node was lost" in process.text)
        nodes.add(num_cpus=1)
        assert process.wait() == 0, process.text
    finally:
        for member in frozen:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    assert statuses() == ["ok"]


@pytest.mark.slow
def test_cells_stay_missing_when_the_last_worker_is_lost(here, hold, nodes, spawn, cli, starts):
    worker = nodes.add(num_cpus=1)
    process = spawn(f"{WATCHED} --sizes 1,2,3 --jobs 1 --address {nodes.address} --patience 1")
    process.until(lambda: "watched 2" in starts() and saved() == 1)
    nodes.remove(worker)
    assert process.wait() == 1, process.text
    (error,) = (line for line in process.text.splitlines() if line.startswith("Error"))
    assert "2 cells did not run. Cause: the cluster has no worker node" in error and "same command again" in error
    assert "1 done, 0 failed, 0 stale, 2 missing" in cli("status out").out
    hold.unlink()
    assert cli(f"{WATCHED} --sizes 1,2,3 --serial").status == 0


@pytest.mark.slow
def test_only_the_cell_that_also_dies_alone_fails(here, nodes, spawn, table):
    Path("neighbours.py").write_text(NEIGHBOURS)
    nodes.add(num_cpus=2)
    process = spawn(
        f"run --plugin neighbours.py --problems line --methods hog,innocent --sizes 1 --seeds 1 --out out "
        f"--address {nodes.address}"
    )
    assert process.wait() == 1, process.text
    cells = table("out", "cells").set_index("method")
    assert dict(cells["status"]) == {"hog": "failed", "innocent": "ok"}
    assert cells["output"]["hog"] == "reserved 2.0\n"


@pytest.mark.slow
def test_a_node_that_lacks_a_library_is_passed_over_for_the_method_that_needs_it(here, nodes, spawn, tmp_path, table):
    Path("neighbours.py").write_text(NEIGHBOURS)
    libraries = tmp_path / "site-packages"
    libraries.mkdir()
    (libraries / "only_here.py").touch()
    line = "run --plugin neighbours.py --problems line --methods needy,guess --sizes 1 --seeds 2 --out out"
    nodes.add(num_cpus=1)
    process = spawn(f"{line} --address {nodes.address}", PYTHONPATH=str(libraries))
    assert process.wait() == 1, process.text
    assert "2 cells did not run" in process.text and "No module named 'only_here'" in process.text
    assert list(table("out", "cells")["method"]) == ["guess", "guess"]
    nodes.add({"PYTHONPATH": str(libraries)}, num_cpus=1)
    process = spawn(f"{line} --address {nodes.address}", PYTHONPATH=str(libraries))
    assert process.wait() == 0, process.text


@pytest.mark.slow
@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP], ids=["dead", "silent"])
def test_a_signal_ends_the_run_and_keeps_what_arrived_after_the_head_was_lost(hold, spawn, starts, fate):
    process = spawn(f"{WATCHED} --sizes 2,3")
    process.until(lambda: "watched 2" in starts() and saved() == 1)
    gcs_of(process).send_signal(fate)
    hold.unlink()
    process.until(lambda: saved() == 2)
    process.popen.terminate()
    assert process.wait() in (0, 143), process.text
    assert statuses() == ["ok", "ok"]
    assert not process.survivors(10)


@pytest.mark.slow
def test_a_signal_is_heard_while_ray_is_blocked(hold, spawn, starts):
    process = spawn(f"{WATCHED} --sizes 2,3")
    process.until(lambda: "watched 2" in starts() and saved() == 1)
    gcs_of(process).terminate()
    with pytest.raises(psutil.TimeoutExpired):
        psutil.Process(process.popen.pid).wait(1.5)
    process.popen.terminate()
    assert process.wait() == 143, process.text  # a blocked driver would end with 1, a minute later
    assert "Finished cells are saved" in process.text and "Traceback" not in process.text
    assert statuses() == ["ok"]
    assert not process.survivors(10)


@pytest.mark.slow
def test_a_program_hears_of_a_lost_head_and_lives_on(hold, spawn, starts):
    Path("program.py").write_text(
        "import harness, harness.scheduling.connection as connection\n"
        "connection.HEAD_TIMEOUT = 8\n"
        "try:\n"
        "    harness.run(plugins='toys.py', problems='line', methods='watched', sizes=[2, 3], seeds=1, out='out')\n"
        "except RuntimeError as error:\n"
        "    print('caught:', error)\n"
    )
    process = spawn("program.py", program=sys.executable)
    process.until(lambda: "watched 2" in starts() and saved() == 1)
    gcs_of(process).kill()
    assert process.wait() == 0, process.text
    assert "caught: the head of the Ray cluster is lost" in process.text
    assert statuses() == ["ok"]
    assert not process.survivors(10)


@pytest.mark.slow
def test_fail_fast_does_not_wait_for_the_cells_that_are_running(hold, spawn):
    sweep = {"plugins": "toys.py", "sizes": 2, "seeds": 1, "problems": "line", "methods": ["watched", "faulty"]}
    Path("sweep.yaml").write_text(json.dumps(sweep))
    process = spawn("run sweep.yaml --out out --fail-fast")
    assert process.wait() == 1, process.text
    assert "1 cell did not run. 1 cell failed" in process.text and "in solve" in process.text
    assert statuses() == ["failed"]
    assert not process.survivors(10)


def test_fail_fast_stops_a_serial_run_at_its_first_failure(toy, starts):
    outcome = toy("--fail-fast", methods="faulty")
    assert (outcome.status, starts(), statuses()) == (1, ["raise"], ["failed"])
    assert "3 cells did not run" in outcome.err and "--fail-fast stopped the run" in outcome.err
    assert toy("--fail-fast").status == 0
