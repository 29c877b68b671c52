"""The cluster files, as far as they can be checked offline."""

import json
import re
import shlex
import subprocess
import sys
from importlib.metadata import distribution, version

import jsonschema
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
def test_the_slurm_script_starts_a_head_the_workers_and_the_driver(tmp_path, memory):
    """Slurm is not here, so its commands only say how they were called."""
    programs = {name: f'echo "{name} $*"' for name in ("ray", "srun", "jpobench")}
    programs |= {"hostname": "echo first", "seq": "true", "python": f'{sys.executable} "$@"'}
    for name, body in programs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    slurm = {"JOB_ID": "7", "CPUS_PER_TASK": "16", "GPUS_ON_NODE": "4", "JOB_NUM_NODES": "3", **memory}
    environment = {"PATH": f"{tmp_path}:/usr/bin:/bin", **{f"SLURM_{k}": v for k, v in slurm.items()}}
    command = ["bash", OUR_ROOT / "examples/slurm.sbatch", "paper", "--out", "x"]
    driver, head, workers = sorted(subprocess.check_output(command, env=environment, text=True).splitlines())
    assert driver.startswith("jpobench run paper --out x --address first:20007")
    assert head.startswith("ray start --head --port=20007")
    assert re.fullmatch(r"srun --nodes=2 .* ray start --address=first:20007 .*--num-gpus=4", workers)
    assert all(f"--memory={14400 * 2**20} " in line for line in (head, workers))
    with local_ray.environment(environment):
        assert local_ray.memory_of_slurm_job() == 16000 * 2**20
