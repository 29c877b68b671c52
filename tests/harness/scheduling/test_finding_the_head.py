"""Which head the address `auto` stands for. Sockets stand in for heads, since other tests start Rays of their own."""

import socket
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import pytest

from harness.scheduling.cluster import _find_head, _import_ray


@pytest.fixture
def heads(monkeypatch):
    """Return a function that sets what Ray discovers, and returns each head's address by its name."""
    services = _import_ray(loopback=True)._private.services
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    with ExitStack() as stack:
        sockets = {name: stack.enter_context(socket.socket()) for name in ("first", "second", "dead")}
        for name, each in sockets.items():
            each.bind(("127.0.0.1", 0))
            if name != "dead":
                each.listen()
        addresses = {name: f"127.0.0.1:{each.getsockname()[1]}" for name, each in sockets.items()}

        def discover(running, latest=None):
            monkeypatch.setattr(services, "find_gcs_addresses", cache(lambda: {addresses[name] for name in running}))
            monkeypatch.setattr(services, "find_bootstrap_address", lambda _: addresses.get(latest))
            return addresses

        yield discover


@pytest.mark.parametrize(
    ("running", "latest", "chosen"),
    [
        (["dead", "first"], None, "first"),
        (["dead", "first"], "dead", "first"),
        (["first", "second"], "second", "second"),
        ([], "first", "first"),
    ],
)
def test_it_takes_the_only_head_that_answers_or_the_latest(heads, running, latest, chosen):
    addresses = heads(running, latest)
    assert _find_head() == addresses[chosen]


def test_the_environment_decides_among_several(heads, monkeypatch):
    addresses = heads(["first", "second"], "first")
    monkeypatch.setenv("RAY_ADDRESS", addresses["second"])
    assert _find_head() == addresses["second"]


@pytest.mark.parametrize(
    ("running", "latest", "words"),
    [
        (["first", "second"], None, ["several run on this machine", "{first}", "{second}"]),
        (["dead"], None, ["no node of a running cluster"]),
        ([], "dead", ["cannot join the Ray cluster at {dead}"]),
    ],
)
def test_several_heads_or_none_are_bad_input(heads, running, latest, words, cli):
    addresses = heads(running, latest)
    outcome = cli("run quick --out out --address auto")
    assert outcome.status == 2
    assert all(each.format(**addresses) in outcome.err for each in words), outcome
    assert not Path("out").exists()
