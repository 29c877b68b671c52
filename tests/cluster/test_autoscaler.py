"""Ray's real autoscaler with its fake provider, which starts each new node as processes on the head's host."""

import shlex
from pathlib import Path

import yaml

from harness.scheduling import local_ray

CONFIGURATION = {
    "cluster_name": "test",
    "provider": {
        "type": "fake_multinode",
        "use_node_id_as_ip": True,
        "disable_node_updaters": True,
        "disable_launch_config_check": True,
    },
    "max_workers": 2,
    "idle_timeout_minutes": 5,
    "upscaling_speed": 1.0,
    "auth": {},
    "file_mounts": {},
    "cluster_synced_files": [],
    "initialization_commands": [],
    "setup_commands": [],
    "head_setup_commands": [],
    "worker_setup_commands": [],
    "head_start_ray_commands": [],
    "worker_start_ray_commands": [],
    "head_node_type": "ray.head.default",
    "available_node_types": {
        "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
        "worker": {
            "resources": {"CPU": 1, "TPU": 0, "object_store_memory": 100_000_000},
            "node_config": {},
            "min_workers": 0,
            "max_workers": 2,
        },
    },
}


def test_waiting_cells_make_the_cluster_grow_from_no_workers(network, sweep):
    host = network.add_host("alpha")
    # `ray up` leaves the configuration here, where the driver reads it.
    host.path("/run/home/ray_bootstrap_config.yaml").write_text(yaml.safe_dump(CONFIGURATION))
    settings = {**local_ray.for_ray_processes(Path("/run/home")), **local_ray.fresh_token(), "RAY_FAKE_CLUSTER": "1"}
    del settings[local_ray.REAL_HOME]
    env = shlex.join(["env", *(f"{name}={value}" for name, value in settings.items())])
    head = host.start(
        f"{env} ray start --head --include-dashboard=false --autoscaling-config=/run/home/ray_bootstrap_config.yaml "
        "--num-cpus=0 --num-gpus=0 --resources='{\"TPU\": 0}' --object-store-memory=100000000"
    )
    assert head.wait() == 0
    host.start("tail -n +1 -F /tmp/ray/session_latest/logs/monitor.log")  # for the report of a failure

    def raylets():
        return sum("raylet/raylet " in line for line in host.leftovers())

    assert raylets() == 1
    sweep.hold()
    driver = host.start(f"{env} jpobench run sweep.yaml --address auto")
    driver.wait_until(lambda: len(sweep.starts()) == 2, "two cells run at once")
    assert raylets() == 3
    sweep.release()
    assert driver.wait() == 0
    sweep.assert_complete()
    assert "waiting up to 1800 s" in driver.output
