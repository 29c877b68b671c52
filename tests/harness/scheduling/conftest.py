"""Ray clusters of several nodes, all on loopback."""

from contextlib import ExitStack

import pytest

from harness.scheduling import local_ray


class Nodes:
    def __init__(self, cluster, home):
        self.cluster, self.home, self.added = cluster, home, []
        self.address = cluster.address

    def add(self, environment=None, **resources):
        with local_ray.environment({**local_ray.for_ray_processes(self.home), **(environment or {})}):
            self.added.append(self.cluster.add_node(resources={"TPU": 0}, **resources))
        return self.added[-1]

    def remove(self, node):
        self.added.remove(node)
        self.cluster.remove_node(node, allow_graceful=False)


@pytest.fixture(scope="module")
def head():
    """A head that runs no cells, as in cluster.yaml. It calls a silent node dead after about 15 s."""
    from ray.cluster_utils import Cluster

    with ExitStack() as stack:
        home = stack.enter_context(local_ray.private_folder())
        stack.enter_context(local_ray.environment({**local_ray.fresh_token(), "RAY_TMPDIR": str(home)}))
        health_checks = {"period_ms": 500, "initial_delay_ms": 0, "timeout_ms": 2500}
        arguments = {
            "num_cpus": 0,
            "resources": {"TPU": 0},
            "include_dashboard": False,
            "_system_config": {f"health_check_{name}": value for name, value in health_checks.items()},
        }
        with local_ray.environment(local_ray.for_ray_processes(home)):
            cluster = Cluster(initialize_head=True, head_node_args=arguments)
        stack.callback(cluster.shutdown)
        yield Nodes(cluster, home)


@pytest.fixture
def nodes(head):
    yield head
    for node in list(head.added):
        head.cluster.remove_node(node)
    head.added.clear()
