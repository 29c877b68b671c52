"""Joining a cluster of several nodes on this machine, whose GPUs are logical."""

import json
import os
import shutil
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import harness
import methods
import problems
from harness.display import ProgressDisplay
from harness.identity.sources import OUR_PACKAGES, OUR_ROOT
from harness.scheduling import local_ray
from harness.scheduling.cluster import connect, map_remote

PLUGIN = """
import os, time
from pathlib import Path
from sibling import NOTES
from toys import Guess, Line

class Placed(Guess):
    name = "placed"
    gpu_from = 2
    def solve(self, task):
        import ray
        node = ray.get_runtime_context().get_node_id() if ray.is_initialized() else None
        with open(Path(NOTES, "log"), "a") as log:
            log.write(f"{node} {os.environ.get('CUDA_VISIBLE_DEVICES')} {os.getpid()}\\n")
        while Path(NOTES, "hold").exists():
            time.sleep(0.05)
        return super().solve(task)
"""


@pytest.fixture
def plugin(here, tmp_path):
    folder = here / "plugins"
    folder.mkdir()
    shutil.copy("toys.py", folder)
    (folder / "placed.py").write_text(PLUGIN)
    (folder / "sibling.py").write_text(f"NOTES = {str(tmp_path)!r}")
    return "plugins/placed.py"


@pytest.mark.slow
def test_cells_wait_for_nodes_spread_over_their_gpus_and_outlive_one(
    nodes, spawn, cli, plugin, tmp_path, starts, same_losses, table
):
    sweep = {"plugins": plugin, "sizes": 2, "seeds": 4, "problems": "line", "methods": "placed"}
    Path("sweep.yaml").write_text(json.dumps({**sweep, "resources": {"gpus": 1}}))
    assert cli("run sweep.yaml --serial --out serial").status == 0
    (tmp_path / "log").unlink()
    (tmp_path / "hold").touch()

    process = spawn("run sweep.yaml --out out --patience 300", RAY_ADDRESS=nodes.address)
    process.until(lambda: "No node has 1 CPU, 1 GPU" in process.text)
    shutil.rmtree("plugins")  # from here on the plug-in and its siblings exist only in the job
    first, second = (nodes.add(num_cpus=2, num_gpus=2) for _ in range(2))
    process.until(lambda: len(starts()) == 4)
    places = {tuple(line.split()[:2]) for line in starts()}
    assert places == {(node.node_id, gpu) for node in (first, second) for gpu in "01"}

    nodes.remove(first)
    (tmp_path / "hold").unlink()
    assert process.wait() == 0, process.text
    same_losses("out", "serial")
    assert [line.split()[0] for line in starts()[4:]] == [second.node_id] * 2
    assert len({line.split()[2] for line in starts()}) == len(set(starts()))  # no process meets a second GPU
    if set(table("out", "cells")["device"]) == {"cpu"}:
        assert "torch finds no CUDA device" in process.text


@pytest.mark.slow
def test_cells_that_gain_take_a_gpu_fractions_share_one_and_the_impossible_is_reported(
    nodes, cli, plugin, tmp_path, starts, table, emulated_gpus
):
    nodes.add(emulated_gpus("0,1"), num_cpus=4, num_gpus=2)
    entries = {
        "default": {"name": "placed", "seeds": 1, "sizes": [1, 2]},
        "half": {"name": "placed", "seeds": 2, "resources": {"gpus": 0.5, "memory": "10MB"}},
        "huge": {"name": "placed", "seeds": 50, "sizes": 1, "resources": {"memory": "900TB"}},
    }
    Path("sweep.yaml").write_text(json.dumps({"plugins": plugin, "sizes": 2, "problems": "line", "methods": entries}))
    (tmp_path / "hold").touch()

    def release_when_four_run():
        deadline = time.monotonic() + 200
        while len(starts()) < 4 and time.monotonic() < deadline:
            time.sleep(0.05)
        (tmp_path / "hold").unlink()
        return sorted(line.split()[1] for line in starts())

    with ThreadPoolExecutor() as threads:
        gpus = threads.submit(release_when_four_run)
        outcome = cli(f"run sweep.yaml --out out --address {nodes.address} --patience 1")
    assert gpus.result() in (["0", "0", "0,1", "1"], ["0", "0,1", "1", "1"])  # the CPU cell is given none
    assert outcome.status == 1
    assert list(table("out", "cells").query("status == 'ok'")["device"]) == ["cpu", "emu", "emu", "emu"]
    assert "50 cells did not run. Cause: no node can meet the request for 1 CPU, 900000 GB" in outcome.err
    assert "4 done, 0 failed, 0 stale, 50 missing" in cli("status out").out


@pytest.fixture
def joined(nodes):
    """As in a program that has called `ray.init`. Its runs share their workers, and so the time for imports."""
    with connect(nodes.address):
        yield nodes
        assert sys.modules["ray"].is_initialized()


@pytest.mark.slow
def test_faulty_nodes_are_passed_over_and_the_doctor_names_them(
    joined, cli, tmp_path, table, emulated_gpus, monkeypatch
):
    other = tmp_path / "other"
    for package in OUR_PACKAGES:
        shutil.copytree(OUR_ROOT / package, other / package, ignore=shutil.ignore_patterns("reference"))
    with (other / "methods/gd.py").open("a") as file:
        file.write("\nEDITED = True\n")
    joined.add({"PYTHONPATH": str(other)}, num_cpus=1)
    line = f"run --plugin toys.py --problems line --sizes 3 --seeds 1 --address {joined.address}"
    outcome = cli(f"{line} --methods gd --out out")
    assert outcome.status == 1
    assert "another version of the code than the driver (methods/gd.py differs)" in outcome.err
    assert "0 done, 0 failed, 0 stale, 1 missing" in cli("status out").out

    with local_ray.environment({"HOME": str(tmp_path)}):
        shutil.copy(OUR_ROOT / "cluster.yaml", tmp_path / "ray_bootstrap_config.yaml")
        outcome = cli(f"{line} --methods chatty --out no-gpu-comes --patience 0")
    assert (outcome.status, "No node with a GPU has come" in outcome.err) == (0, True)

    def add_a_node_while_it_waits(progress, message, note=ProgressDisplay.note):
        note(progress, message)
        if "waiting up to" in message:
            joined.add(emulated_gpus("0,1", broken="0"), num_cpus=1, num_gpus=1)

    monkeypatch.setattr(ProgressDisplay, "note", add_a_node_while_it_waits)
    assert cli(f"{line} --methods gd --out out --patience 300").status == 0
    outcome = cli(f"{line} --methods chatty --out out")
    assert "Passing over the GPUs of a node" in outcome.err and "failed a trial: RuntimeError: no kernel" in outcome.err
    assert list(table("out", "cells")["device"]) == ["cpu", "cpu"]

    outcome = cli(f"doctor --address {joined.address} --out new/out")
    assert sorted(text.count("FAIL") for text in outcome.out.split(" GB\n")[1:]) == [0, 1, 1], outcome.out
    assert outcome.out.count("ok    CPU: a small cell agrees") == 2
    for finding in (
        "(methods/gd.py differs)",
        "FAIL  GPU 0 (Emulated 0) cannot be used: RuntimeError: no kernel image",
        "ok    GPU 1 (Emulated 1): a small cell agrees",
        "ok    new/out can be written, and locked with a file lock",
    ):
        assert finding in outcome.out
    assert outcome.status == 1 and not Path("new").exists()


@pytest.mark.slow
def test_a_callers_own_ray_keeps_its_workers_through_edited_classes(joined, here, tmp_path, emulated_gpus):
    slope, busy = [2.0], tmp_path / "busy"

    class Own(problems.Problem):
        name, parameters = "own", (problems.Parameter("a", 0, 1),)

        def forward(self, x, context):
            return slope[0] * x

    class Mine(methods.Method):
        name, gpu_from = "mine", 2

        def solve(self, task):
            busy.mkdir()  # fails if another cell is running
            print(os.getpid())
            time.sleep(0.1)
            busy.rmdir()
            if task.n == 3:
                sys.modules["emulated"].STATE.is_spoilt = True
            return Own().forward(task.start, {}) / slope[0]

    def run(**flags):
        return harness.run(methods=Mine(), problems=Own, jobs=1, **{"sizes": [1, 2], "seeds": 2} | flags).load()

    joined.add(emulated_gpus("0"), num_cpus=2, num_gpus=1)
    assert list(map_remote(abs, range(0, -60, -1))) == list(range(60))
    with pytest.raises(ValueError, match="invalid literal"):
        list(map_remote(int, ["x"]))
    before = run(out="out")
    assert list(before.cells["device"]) == ["cpu", "cpu", "emu", "emu"]
    assert before.cells["output"][2:].nunique() == 1  # one process has served both GPU cells
    slope[0] = 4.0
    after = run(out="out")
    assert list(after.examples["loss"]) == list(4 * before.examples["loss"])
    assert list(after.cells["forward_calls"]) == [1, 1, 2, 2]
    spoilt = run(out="spoilt", sizes=[2, 3], seeds=1).cells
    assert (list(spoilt["status"]), spoilt["device"][0]) == (["ok", "failed"], "emu")
    assert list(run(out="serial", serial=True).examples["loss"]) == list(after.examples["loss"])


def test_an_autoscalers_node_types_are_known_before_any_is_up(nodes, tmp_path, monkeypatch):
    with connect(nodes.address) as cluster:
        monkeypatch.setenv("HOME", str(tmp_path))
        assert cluster.node_types() == []
        monkeypatch.setenv("KUBERAY_GEN_RAY_START_CMD", "ray start")
        assert cluster.node_types() is None
        shutil.copy(OUR_ROOT / "cluster.yaml", tmp_path / "ray_bootstrap_config.yaml")
        assert [kind["GPU"] for kind in cluster.node_types()] == [4]


def test_a_wrong_address_is_bad_input(cli):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        outcome = cli(f"run quick --out out --address 127.0.0.1:{closed.getsockname()[1]}")
    assert outcome.status == 2
    assert "cannot join the Ray cluster" in outcome.err
    assert not Path("out").exists()
