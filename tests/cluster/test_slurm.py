"""examples/slurm.sbatch under a real Slurm. Every test ends by checking that the nodes are clean."""

import math
import re

import pytest

from .slurm import FREEZER, Slurm
from .sweep import SIZES

both_trackers = pytest.mark.parametrize("tracker", ["cgroup", "linuxproc"])


@pytest.fixture
def start_slurm(network):
    nodes = []

    def start(tracker, **settings):
        if tracker == "cgroup" and not FREEZER.exists():
            pytest.skip(f"proctrack/cgroup is tested only where there is {FREEZER}")
        slurm = Slurm(network, tracker, **settings)
        nodes.extend(slurm.nodes)
        return slurm

    yield start
    for node in nodes:
        node.wait_until_clean()


def run_until_held(job, sweep, *held):
    """Wait until both nodes are busy with these cells."""
    earlier = len(sweep.starts())
    sweep.hold(*held)
    job.wait_until(lambda: set(held) <= {n for _, n in sweep.starts()[earlier:]}, f"the cells {held} are running")


def bring_time_limit_near(job):
    """Leave the job between one and two minutes, so that Slurm warns it at its next check."""
    _, minutes, seconds = map(int, job["RunTime"].split(":"))
    job.set_time_limit(minutes + math.ceil(seconds / 60) + 2)


@both_trackers
def test_a_job_uses_both_nodes_and_gives_the_losses_of_a_serial_run(start_slurm, sweep, tracker):
    job = start_slurm(tracker).submit("sweep.yaml")
    sweep.hold(*SIZES)
    job.wait_until(lambda: sweep.hosts() == {"beta", "gamma"}, "both nodes run a cell")
    sweep.release()
    assert job.wait() == ("COMPLETED", 0, 0)
    sweep.assert_complete()


def test_bad_input_and_failed_cells_end_the_job_with_their_status(start_slurm, sweep):
    slurm = start_slurm("linuxproc")
    job = slurm.submit("sweep.yaml --methods unknown")
    assert job.wait() == ("FAILED", 2, 0)
    assert job.output.count("Error:") == 1

    sweep.hold(1)
    job = slurm.submit("sweep.yaml --sizes 1 --timeout 1", "--nodes=1")
    assert job.wait() == ("FAILED", 1, 0)
    assert sweep.stored() == {1: "timeout"}


@pytest.mark.parametrize(
    ("tracker", "grace", "warns"),
    [("cgroup", 0, False), ("linuxproc", 0, True), ("linuxproc", 20, False), ("cgroup", 600, True)],
    ids=["at-once", "at-once-with-warning", "grace", "grace-with-warning"],
)
def test_a_preempted_job_is_queued_again_and_resumes(start_slurm, sweep, tracker, grace, warns):
    slurm = start_slurm(tracker, grace=grace, warns_of_preemption=warns)
    job = slurm.submit("sweep.yaml")
    run_until_held(job, sweep, 1, 2)
    stored = set(sweep.stored())
    assert slurm.preempt().wait() == ("COMPLETED", 0, 0)

    earlier = len(sweep.starts())
    sweep.release()
    assert job.wait() == ("COMPLETED", 0, 1)
    sweep.assert_complete()
    resumed = {n for _, n in sweep.starts()[earlier:]}
    assert stored and {1, 2} <= resumed and not stored & resumed


def test_a_job_goes_on_past_its_time_limit_while_it_finishes_cells(start_slurm, sweep):
    """It is preempted with a warning before any cell is done, then finishes some, and then finishes none."""
    slurm = start_slurm("linuxproc", grace=600, warns_of_preemption=True)
    job = slurm.submit("sweep.yaml")
    sweep.hold(*SIZES)
    job.wait_until(sweep.starts, "a cell has started")
    assert slurm.preempt().wait() == ("COMPLETED", 0, 0)
    assert not sweep.stored()

    run_until_held(job, sweep, 1, 2)
    bring_time_limit_near(job)
    job.wait_until(lambda: job["Restarts"] == "2", "the job is queued again")
    job.set_time_limit(60)
    assert "The time limit is near" in job.output

    run_until_held(job, sweep, 1, 2)
    bring_time_limit_near(job)
    assert job.wait() == ("FAILED", 143, 2)
    assert re.search("No cell finished .* longer --time", job.output)


@both_trackers
def test_a_cancelled_job_is_not_queued_again(start_slurm, sweep, tracker):
    job = start_slurm(tracker).submit("sweep.yaml")
    run_until_held(job, sweep, 1, 2)
    job.cancel()
    state, _, restarts = job.wait()
    assert (state, restarts) == ("CANCELLED", 0)
    assert set(sweep.stored().values()) == {"ok"}
    assert "Finished cells are saved" in job.output
