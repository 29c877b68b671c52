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


def run_until_held(job, sweep, finishing):
    """Let this many cells finish, and wait until both nodes are busy with further ones."""
    starts, stored = len(sweep.starts()) + finishing + 2, len(sweep.stored()) + finishing
    sweep.hold(after=finishing)
    job.wait_until(lambda: (len(sweep.starts()), len(sweep.stored())) == (starts, stored), "both nodes hold a cell")


def bring_time_limit_near(job):
    """Leave the job 90 to 150 s. Slurm looks every 30 s, so its warning comes on time and soon."""
    _, minutes, seconds = map(int, job["RunTime"].split(":"))
    job.set_time_limit(minutes + math.ceil((seconds + 90) / 60))


def assert_resumes(job, sweep):
    """The job runs once more, and computes only the missing cells."""
    missing, earlier = set(SIZES) - set(sweep.stored()), len(sweep.starts())
    sweep.release()
    assert job.wait() == ("COMPLETED", 0, 1)
    sweep.assert_complete()
    assert sorted(n for _, n in sweep.starts()[earlier:]) == sorted(missing)


@both_trackers
def test_a_job_uses_both_nodes_and_gives_the_losses_of_a_serial_run(start_slurm, sweep, tracker):
    job = start_slurm(tracker).submit("sweep.yaml")
    run_until_held(job, sweep, finishing=0)
    assert sweep.hosts() == {"beta", "gamma"}
    sweep.release()
    assert job.wait() == ("COMPLETED", 0, 0)
    sweep.assert_complete()


def test_bad_input_and_failed_cells_end_the_job_with_their_status(start_slurm, sweep):
    slurm = start_slurm("linuxproc")
    job = slurm.submit("sweep.yaml --methods unknown")
    assert job.wait() == ("FAILED", 2, 0)
    assert job.output.count("Error:") == 1

    sweep.hold()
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
    run_until_held(job, sweep, finishing=2)
    assert slurm.preempt().wait() == ("COMPLETED", 0, 0)
    assert_resumes(job, sweep)


def test_at_the_time_limit_a_job_is_queued_again_and_resumes(start_slurm, sweep):
    job = start_slurm("linuxproc").submit("sweep.yaml")
    run_until_held(job, sweep, finishing=2)
    bring_time_limit_near(job)
    job.wait_until(lambda: job["Restarts"] == "1", "the job is queued again")
    job.set_time_limit(60)
    assert_resumes(job, sweep)


def test_a_job_that_finishes_no_cell_outlasts_a_preemption_but_not_its_time_limit(start_slurm, sweep):
    slurm = start_slurm("linuxproc", grace=600, warns_of_preemption=True)
    job = slurm.submit("sweep.yaml")
    run_until_held(job, sweep, finishing=0)
    assert slurm.preempt().wait() == ("COMPLETED", 0, 0)

    run_until_held(job, sweep, finishing=0)
    bring_time_limit_near(job)
    assert job.wait() == ("FAILED", 143, 1)
    assert re.search("No cell finished .* longer --time", job.output)


@both_trackers
def test_a_cancelled_job_is_not_queued_again(start_slurm, sweep, tracker):
    job = start_slurm(tracker).submit("sweep.yaml")
    run_until_held(job, sweep, finishing=2)
    job.cancel()
    state, _, restarts = job.wait()
    assert (state, restarts) == ("CANCELLED", 0)
    assert list(sweep.stored().values()) == ["ok", "ok"]
    if tracker == "cgroup":  # only the script gets the signal, and must pass it on
        assert "Finished cells are saved" in job.output


def test_a_job_that_is_cancelled_while_its_head_starts_leaves_nothing(start_slurm, sweep):
    slurm = start_slurm("cgroup")
    job = slurm.submit("sweep.yaml")
    job.wait_until(lambda: any("gcs_server" in line for line in slurm.nodes[0].leftovers()), "the head is starting")
    job.cancel()
    state, _, restarts = job.wait()
    assert (state, restarts) == ("CANCELLED", 0)
