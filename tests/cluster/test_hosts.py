"""The checks that the other tests rely on can fail."""

import psutil

from .hosts import BRIDGE_ADDRESS, Network, wait_until


def test_an_unroutable_address_and_a_name_lookup_are_counted(unwatched_network):
    host = unwatched_network.add_host("alpha")
    assert host.outside_contacts() == {"unroutable": 0, "lookups": 0}
    for protocol in ("tcp", "udp"):
        host.run(f"! : >/dev/{protocol}/{BRIDGE_ADDRESS}/9")
    assert host.outside_contacts() == {"unroutable": 2, "lookups": 0}
    host.run("! getent hosts unknown.invalid")  # the name server is this host's own loopback
    assert host.outside_contacts()["lookups"] > 0


def test_leftovers_are_seen_and_end_with_the_network():
    before = set(psutil.Process().children(recursive=True))
    network = Network()
    try:
        host = network.add_host("alpha")
        host.run("mkdir /tmp/left")
        host.start("sleep 1000")
        wait_until(lambda: host.leftovers() == ["/tmp/left", "sleep 1000 "], "the leftovers are seen")
        started = set(psutil.Process().children(recursive=True)) - before
    finally:
        network.close()
    assert started
    assert not [process for process in started if process.is_running()]
