"""The cluster files and `jpobench node`, as far as one host can check them. tests/cluster does the rest."""

import json
import re
import shlex
import socket
import sys
from importlib.metadata import distribution, version
from pathlib import Path

import jsonschema
import psutil
import pytest
import yaml

from harness.identity.sources import OUR_ROOT
from harness.scheduling import local_ray


@pytest.fixture
def config():
    return yaml.safe_load((OUR_ROOT / "cluster.yaml").read_text())


def test_cluster_yaml_meets_rays_schema(config):
    schema = json.loads(distribution("ray").locate_file("ray/autoscaler/ray-schema.json").read_text())
    jsonschema.validate(config, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({**config, "max_wokers": 1}, schema)


def test_cluster_yaml_has_a_cpu_head_and_gpu_workers_that_scale_from_zero(config):
    types = config["available_node_types"]
    assert types.pop(config["head_node_type"])["resources"] == {"CPU": 0}
    (worker,) = types.values()
    assert worker["resources"]["GPU"] > 1
    assert worker["min_workers"] == 0 < worker["max_workers"] <= config["max_workers"]


def test_cluster_yaml_pins_the_tested_versions_and_opens_nothing(config):
    setup = " ".join(config["setup_commands"])
    assert f"ray[default]=={version('ray')}" in setup
    assert f"torch=={version('torch').partition('+')[0]}" in setup
    assert config["auth_mode"] == "token"
    assert all(kind["node_config"]["SecurityGroupIds"] for kind in config["available_node_types"].values())
    assert "--dashboard-host=127.0.0.1" in config["head_start_ray_commands"][-1]
    assert "0.0.0.0" not in json.dumps(config)


def test_the_rayjob_has_the_tested_ray_and_a_command_that_exists(cli):
    job = yaml.safe_load((OUR_ROOT / "examples/kuberay.yaml").read_text())["spec"]
    assert job["rayClusterSpec"]["rayVersion"] == version("ray")
    # A token of our own would reach neither KubeRay's init container nor its operator.
    assert job["rayClusterSpec"]["authOptions"] == {"mode": "token"} and "RAY_AUTH" not in json.dumps(job)
    words = shlex.split(re.sub(r"s3://\S+", "out", job["entrypoint"]))
    assert cli("", *words[1:], "--dry-run").status == 0


@pytest.mark.parametrize("memory", [{"MEM_PER_NODE": "16000"}, {"MEM_PER_CPU": "1000", "CPUS_ON_NODE": "16"}])
def test_the_memory_of_a_slurm_job(memory):
    with local_ray.environment({"SLURM_MEM_PER_NODE": "", **{f"SLURM_{key}": value for key, value in memory.items()}}):
        assert local_ray.memory_of_slurm_job() == 16000 * 2**20


def test_the_last_line_of_a_dry_run_changes_only_when_cells_finish(toy):
    """The Slurm script queues its job again only if this line has changed."""

    def progress():
        return toy("--dry-run", methods="guess,faulty").out.splitlines()[-1]

    at_start = progress()
    assert toy(methods="faulty").status == 1
    assert progress() == at_start
    assert toy(methods="guess").status == 0
    assert progress() != at_start


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "give --head to start a cluster, or --address"),
        ("--address 127.0.0.1", "should be HOST:PORT"),
        ("--head --address 127.0.0.1:70000", "should be HOST:PORT"),
        ("--head --address 127.0.0.1:{port}", "cannot start a head at 127.0.0.1:{port}"),
        ("--address 127.0.0.1:{port}", "cannot reach the head at 127.0.0.1:{port}"),
        ("--head --address 127.0.0.1:0", "ray get-auth-token --generate"),
    ],
)
def test_a_node_refuses_bad_input(cli, monkeypatch, tmp_path, flags, message):
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in ("RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH"):
        monkeypatch.delenv(name, raising=False)
    with socket.socket() as taken:  # it holds the port, and does not listen
        taken.bind(("127.0.0.1", 0))
        port = taken.getsockname()[1]
        outcome = cli(f"node {flags.format(port=port)}")
    assert outcome.status == 2
    assert message.format(port=port) in outcome.err


@pytest.mark.slow
def test_a_node_offers_its_working_gpus_and_slurms_memory_and_is_cleaned_up_when_killed(spawn, emulated_gpus):
    token = local_ray.fresh_token()
    machine = {**emulated_gpus("0,1", broken="0"), "SLURM_MEM_PER_NODE": "1000"}
    node = spawn("node --head --address 127.0.0.1:0 --cpus 3", **token, **machine)
    node.until(lambda: re.search(r"127.0.0.1:\d+\n", node.text))
    assert "Passing over GPU 0" in node.text
    (folder,) = Path(psutil.Process(node.popen.pid).environ()["TMPDIR"]).glob("jpo*")

    Path("show.py").write_text(
        "import json, sys, ray; ray.init(sys.argv[1]); json.dump(ray.cluster_resources(), open('offered', 'w'))"
    )
    assert spawn(f"show.py {node.text.split()[-1]}", program=sys.executable, **token).wait() == 0
    offered = json.loads(Path("offered").read_text())
    assert (offered["CPU"], offered["GPU"], offered["memory"]) == (3, 1, 900 * 2**20)

    node.popen.kill()
    assert not node.survivors()
    assert not folder.exists()
