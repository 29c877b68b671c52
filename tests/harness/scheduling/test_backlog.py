from harness.cell.messages import Success
from harness.planning.plan import make_plan
from harness.planning.sweep import Sweep
from harness.scheduling.backlog import Backlog


def test_iterations_set_the_order_until_measured_seconds_do():
    flags = Sweep.checked({"problems": "billiards", "methods": "bfgs,gd", "sizes": "4,16", "seeds": 2}, "--")
    backlog = Backlog()
    for pairing in make_plan(None, flags, ["gd.iterations=5000"]).pairings:
        backlog.add(pairing, pairing.planned.cells())
    order = []
    while job := backlog.take():
        order.append(job.key[1:3])
        seconds = job.n * {"bfgs": 10, "gd": 1}[job.key[1]]
        backlog.record_duration((job, Success({}, seconds)))
    assert order == [("gd", 16), *[("bfgs", 16)] * 2, *[("bfgs", 4)] * 2, ("gd", 16), *[("gd", 4)] * 2]
