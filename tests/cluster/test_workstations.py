"""A cluster of `jpobench node`s: the commands of the manual, and the loss of each kind of node."""

import re
import signal

import pytest

from .hosts import ADDRESSES, CHECKOUT
from .sweep import SIZES

RUN = "jpobench run sweep.yaml --address auto"


def give_token(host, token="one-token"):
    host.run("mkdir -p ~/.ray; cat >~/.ray/auth_token", token)


@pytest.fixture
def start_node(network):
    """Gives a function that adds a host and starts a node there. The head is alpha, and it runs no cells."""

    def start(name):
        host = network.add_host(name)
        give_token(host)
        role = "--head --cpus 0" if name == "alpha" else "--cpus 1"
        return host, host.start_node(f"jpobench node {role} --gpus 0 --address {ADDRESSES['alpha']}:6379")

    return start


def test_the_commands_of_the_manual(network, sweep):
    manual = (CHECKOUT / "docs/clusters.md").read_text()
    section = manual.partition("\n## A few workstations\n")[2].partition("\n## ")[0]
    blocks = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)
    make_token, start_head, start_worker, examine, run = (line for block in blocks for line in block.splitlines())
    alpha, beta = network.add_host("alpha"), network.add_host("beta", has_shared_disk=False)

    alpha.run(make_token)
    give_token(beta, alpha.run("cat ~/.ray/auth_token"))
    head = alpha.start_node(start_head)
    worker = beta.start_node(start_worker)
    doctor = alpha.start(examine)
    assert doctor.wait() == 0
    assert all(f"{name} ({ADDRESSES[name]}" in doctor.output for name in ("alpha", "beta"))

    sweep.hold()
    cpus = int(alpha.run("nproc"))
    alpha.run(f"echo 'resources: {{cpus: {cpus}}}' >>/run/work/sweep.yaml")  # so that the head cannot take every cell
    driver = alpha.start(run)
    driver.wait_until(lambda: sweep.hosts() == {"alpha", "beta"}, "both hosts run a cell")
    sweep.release()
    assert driver.wait() == 0
    sweep.assert_complete()
    assert not list(beta.path("/run/work").iterdir())

    for host, node in ((beta, worker), (alpha, head)):
        node.send_signal(signal.SIGINT)
        assert node.wait() == 0
        assert host.leftovers() == []


def test_a_worker_with_another_token_is_refused(network, start_node):
    start_node("alpha")
    beta = network.add_host("beta")
    give_token(beta, "another-token")
    worker = beta.start("jpobench node --address alpha:6379 --gpus 0")
    assert worker.wait() == 1
    assert "Ray did not start" in worker.output and "token" in worker.output
    assert beta.leftovers() == []


@pytest.mark.parametrize("flags", ["", "--timeout 30"], ids=["no-timeout", "timeout"])
def test_the_cell_of_a_silent_node_is_retried(start_node, sweep, flags):
    """Ray takes a minute to call a silent node dead, so the timeout passes before that."""
    alpha, _ = start_node("alpha")
    beta, worker = start_node("beta")
    sweep.hold()
    driver = alpha.start(f"{RUN} --patience 300 {flags}")
    driver.wait_until(sweep.starts, "a cell has started")
    ((_, interrupted),) = sweep.starts()
    beta.cut_off()
    sweep.release()
    start_node("gamma")

    assert driver.wait() == 0
    sweep.assert_complete()
    assert ("gamma", interrupted) in sweep.starts()
    assert worker.wait() == 1
    assert beta.leftovers() == []


def test_without_workers_cells_stay_missing_and_the_same_command_resumes(start_node, sweep):
    alpha, _ = start_node("alpha")
    beta, worker = start_node("beta")
    sweep.hold(after=2)
    driver = alpha.start(RUN)
    driver.wait_until(lambda: len(sweep.starts()) == 3 and len(sweep.stored()) == 2, "the third cell is held")
    worker.send_signal(signal.SIGKILL)
    beta.wait_until_clean()

    assert driver.wait() == 1
    assert driver.output.count("Error:") == 1 and "same command" in driver.output
    stored = sweep.stored()
    assert list(stored.values()) == ["ok", "ok"]

    sweep.release()
    start_node("gamma")
    assert alpha.start(RUN).wait() == 0
    sweep.assert_complete()
    assert {n for host, n in sweep.starts() if host == "gamma"} == set(SIZES) - set(stored)


def test_the_loss_of_the_head_ends_the_driver_and_the_workers(start_node, sweep):
    alpha, head = start_node("alpha")
    beta, worker = start_node("beta")
    sweep.hold(after=2)
    driver = alpha.start(RUN)
    driver.wait_until(lambda: len(sweep.starts()) == 3 and len(sweep.stored()) == 2, "the third cell is held")
    head.send_signal(signal.SIGHUP)
    assert head.wait() == 0

    assert driver.wait() == 1
    assert re.search(r"Error: .*\bhead\b", driver.output)
    assert list(sweep.stored().values()) == ["ok", "ok"]
    assert worker.wait() == 1
    assert alpha.leftovers() == beta.leftovers() == []
