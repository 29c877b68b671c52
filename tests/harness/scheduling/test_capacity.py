from types import SimpleNamespace

import pytest

from harness.planning.sweep import Resources
from harness.scheduling.capacity import Capacity


@pytest.mark.parametrize(("gpus", "reason"), [(None, None), (1, "no module")])
def test_a_cell_that_cannot_run_on_the_gpu_node_takes_a_cpu_unless_it_asked_for_a_gpu(gpus, reason):
    nodes = {"with": {"CPU": 2, "GPU": 1}, "without": {"CPU": 2}}
    capacity = Capacity(SimpleNamespace(nodes=lambda: nodes, node_types=list), None, None, print)
    request, pair, other = Resources(gpus=gpus), ("line", "needy"), ("line", "guess")
    capacity.exclude_node_for(pair, "with", "no module")
    assert capacity.why_excluded(request, pair) == reason
    assert capacity.reserve(request, pair, alone=False).amounts["GPU"] == (gpus or 0)
    assert capacity.reserve(request, other, alone=False).amounts["GPU"] == 1
