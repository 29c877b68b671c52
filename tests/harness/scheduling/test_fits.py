"""`jpobench.solve` with `jobs` and `address`, on real Ray."""

import inspect
import pickle
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import torch

import jpobench
import methods
import problems
from harness.errors import RunError
from harness.scheduling import fits

T = np.linspace(0, 5, 32)
BOUNDS = [(0, 10), (0, 2)]
TRUTH = np.random.default_rng(100).uniform([2, 0.3], [8, 1.5], (24, 2))
FIELDS = ("x", "loss", "status", "confirmed", "covariance", "calls")


def decays(x):
    return x[:, :1] * np.exp(-x[:, 1:] * T)


Y = decays(TRUTH) + np.random.default_rng(101).normal(0, 0.05, (24, 32))


def assert_identical(result, other):
    for name in FIELDS:
        np.testing.assert_array_equal(getattr(result, name), getattr(other, name))


def test_the_signature_and_the_docstring_are_those_of_methods_solve_with_two_more_parameters():
    *common, jobs, address = inspect.signature(jpobench.solve).parameters.values()
    assert common == list(inspect.signature(methods.solve).parameters.values())
    assert (jobs.name, address.name) == ("jobs", "address") and "\njobs : " in jpobench.solve.__doc__
    assert_identical(jpobench.solve(decays, Y, BOUNDS), methods.solve(decays, Y, BOUNDS))


def test_parts_find_the_minima_of_one_batch_within_the_budget():
    y = np.ma.masked_array(Y, np.arange(24)[:, None].repeat(32, 1) == 5).reshape(4, 6, 32)
    with pytest.warns(RuntimeWarning, match=r"No sample is left to fit in example \(0, 5\)") as caught:
        whole, parts = (jpobench.solve(decays, y, BOUNDS, batch_ndim=2, budget=200, jobs=jobs) for jobs in (None, 1))
    np.testing.assert_allclose([parts.x, parts.stderr], [whole.x, whole.stderr], rtol=1e-5)
    assert parts.confirmed.sum() == 23 and parts.calls <= 23 * 200 and caught[1].filename == __file__
    with pytest.raises(ValueError, match="cannot follow `jobs`"):
        parts.predict(y)


@pytest.mark.slow
def test_ray_is_imported_only_for_several_jobs():
    script = """if True:
        import sys, jpobench
        jpobench.solve(lambda x: x, [[1.0]], [(0, 2)], method="bfgs")
        print("harness" in sys.modules, "ray" in sys.modules)
        jpobench.solve(lambda x: x, [[1.0]], [(0, 2)], method="bfgs", jobs=1)
        print("ray" in sys.modules)
    """
    assert subprocess.check_output([sys.executable, "-P", "-c", script], text=True).split() == ["False"] * 3


def test_an_interrupt_keeps_the_finished_parts():
    def forward(x, row):
        if row.max() >= 12:
            raise KeyboardInterrupt
        return decays(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        jpobench.solve(forward, Y, BOUNDS, np.arange(24), jobs=1)
    assert list(caught.value.result.status) == ["converged"] * 12 + ["out-of-calls"] * 12


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"jobs": 0}, "at least 1"),
        ({"jobs": 1.5}, "whole number"),
        ({"shared": [1]}, "cannot be combined"),
        ({"forward": lambda x, lock=threading.Lock(): decays(x)}, "cannot be sent to other processes"),  # noqa: B008
    ],
)
def test_what_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        jpobench.solve(**{"forward": decays, "targets": Y, "bounds": BOUNDS, "jobs": 2, **change})


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in problems.names() if name != "xrr-films"])
def test_every_problem_can_be_sent_after_it_has_run(name):
    problem = problems.get(name)
    pairs = problem.training_pairs(1, 100)
    copy = pickle.loads(fits._pickled(problem.forward, ""))
    torch.testing.assert_close(copy(pairs.x, pairs.context), problem.forward(pairs.x, pairs.context))


@pytest.fixture
def script(here):
    """Gives a function that writes a script, beside the data and a module with the model."""

    def write(text):
        np.save("y.npy", Y)
        Path("helper.py").write_text(f"import numpy as np\nT = np.linspace(0, 5, 32)\n{inspect.getsource(decays)}")
        Path("script.py").write_text(text)
        return "script.py"

    return write


CRASHING = """
import os
from pathlib import Path
import numpy as np
import jpobench
from helper import decays

def forward(x, row):
    on_worker = os.getpid() != DRIVER
    if on_worker and row.max() == 7 and not Path("crashed").exists():
        Path("crashed").touch()
        os._exit(1)
    if on_worker and row.max() == 23:
        os._exit(1)
    return decays(x)

DRIVER = os.getpid()
for jobs in (1, 2):
    result = jpobench.solve(forward, np.load("y.npy"), [(0, 10), (0, 2)], np.arange(24), jobs=jobs)
    np.savez(f"{jobs}.npz", x=result.x, stderr=result.stderr, status=result.status)
"""


@pytest.mark.slow
def test_two_jobs_give_the_answers_of_one_and_a_crash_costs_at_most_its_part(script, spawn):
    process = spawn(script(CRASHING), program=sys.executable)
    assert process.wait() == 0, process.text
    one, two = np.load("1.npz"), np.load("2.npz")
    for name in one:
        np.testing.assert_array_equal(one[name][:20], two[name][:20])
    assert list(two["status"][20:]) == ["diverged"] * 4 and "Retrying part 2 of 6" in process.text
    assert "no result for examples 20, 21, 22, 23: its worker process died" in process.text
    assert not process.survivors()


ON_A_CLUSTER = """
import os, sys, time
from pathlib import Path
import numpy as np
import jpobench
from helper import decays

def forward(x):
    if os.getpid() != DRIVER and not STARTED.exists():
        STARTED.touch()
        time.sleep(600)
    return decays(x)

DRIVER, STARTED = os.getpid(), Path("started").resolve()
np.save("x.npy", jpobench.solve(forward, np.load("y.npy"), [(0, 10), (0, 2)], loss="huber", address=sys.argv[1]).x)
"""


@pytest.mark.slow
def test_the_parts_of_a_lost_node_are_fitted_again(nodes, script, spawn):
    process = spawn(f"{script(ON_A_CLUSTER)} {nodes.address}", program=sys.executable)
    process.until(lambda: "No node has 1 CPU" in process.text)
    first = nodes.add(num_cpus=1)
    process.until(Path("started").exists)
    nodes.add(num_cpus=1)
    nodes.remove(first)
    assert process.wait() == 0 and "Retrying part" in process.text, process.text
    np.testing.assert_array_equal(np.load("x.npy"), jpobench.solve(decays, Y, BOUNDS, jobs=1, loss="huber").x)


@pytest.mark.slow
def test_a_method_that_fails_in_every_part_is_an_error(nodes):
    class Broken(methods.Method):
        name = "broken"

        def solve(self, task):
            raise KeyError("a mistake")

    nodes.add(num_cpus=1)
    with pytest.raises(RunError, match="no part of the fit could be computed: KeyError: 'a mistake'"):
        jpobench.solve(decays, Y, BOUNDS, method=Broken(), address=nodes.address)
