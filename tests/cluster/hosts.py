"""Separate hosts on one machine, joined by a bridge that has no route out.

Each host has its own network, name, process ids, /tmp and home. All of them are nested in the namespaces of the
bridge, and all their files are in memory. So everything ends with the bridge's first process, which in turn ends when
its input is closed, also if the tests are killed.
"""

import re
import shlex
import subprocess
import sys
import time
from contextlib import suppress
from itertools import count
from pathlib import Path

import psutil

CHECKOUT = Path(__file__).parents[2]
SECONDS = 300
"""No wait is longer than this."""
ADDRESSES = {name: f"10.77.0.{number}" for number, name in enumerate(("alpha", "beta", "gamma"), 1)}
BRIDGE_ADDRESS = "10.77.1.1"
"""The bridge has this address, to which no host has a route."""

ENVIRONMENT = {
    "PATH": f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/sbin:/bin",
    "HOME": "/run/home",
    "LANG": "C.UTF-8",
    "COLUMNS": "200",
}
"""This is the whole environment of a command. It has none of Ray's settings, which the product must make itself."""

_BRIDGE_SETUP = f"""
mount -t tmpfs none /run
mkdir /run/work /run/notes /run/logs /run/etc /run/home /run/outer-tmp
ip link add bridge0 type bridge
ip address add {BRIDGE_ADDRESS}/32 dev bridge0
ip link set bridge0 up
printf '%s: files\\n' passwd group >/run/etc/nsswitch.conf
echo 'hosts: files dns' >>/run/etc/nsswitch.conf
echo 'nameserver 127.0.0.1' >/run/etc/resolv.conf
for file in nsswitch.conf resolv.conf; do
    if [ -e /etc/$file ]; then mount --bind /run/etc/$file /etc/$file; fi
done
"""
_FIREWALL = """
table inet watch {
    counter dns {}
    chain output { type filter hook output priority 0; meta l4proto { tcp, udp } th dport 53 counter name dns; }
}
"""


def wait_until(condition, what, seconds=SECONDS):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s in vain until {what}"
        time.sleep(0.25)
    return result


class Namespaces:
    """New namespaces, whose first process runs the `setup` script. The `cleanup` script runs outside, at their end."""

    def __init__(self, setup, within=(), cleanup=""):
        unshare = ["unshare", "--net", "--mount", "--uts", "--ipc", "--pid", "--fork", "--mount-proc"]
        first = ["bash", "-ec", f"ip link set lo up\n{setup}\necho ready\nread -r || true"]
        self._holder = subprocess.Popen(
            ["bash", "-c", f'"$@"\n{cleanup}', "holder", *within, *unshare, *first],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=ENVIRONMENT,
            start_new_session=True,
        )
        assert self._holder.stdout.readline() == b"ready\n", "the namespaces could not be set up"
        self._first = psutil.Process(self._holder.pid).children(recursive=True)[-1]
        self.enter = ["nsenter", f"--target={self._first.pid}", "--net", "--mount", "--uts", "--ipc", "--pid"]

    def path(self, inside):
        """Return the path by which the tests reach a file in these namespaces."""
        return Path(f"/proc/{self._first.pid}/root{inside}")

    def run(self, script, input=None):
        """Run a shell script that must succeed, and return its output."""
        ended = subprocess.run(
            [*self.enter, "bash", "-ec", script],
            input=input or "",
            capture_output=True,
            text=True,
            env=ENVIRONMENT,
            timeout=SECONDS,
        )
        assert ended.returncode == 0, f"{script}\n{ended.stdout}{ended.stderr}"
        return ended.stdout.strip()

    def close(self):
        self._holder.stdin.close()
        self._holder.wait(SECONDS)
        self._holder.stdout.close()


class Command:
    """A command line that is running on a host."""

    def __init__(self, host, line, log):
        self._log = log
        with log.open("w") as file:
            self._popen = subprocess.Popen(
                # Under nohup, the tests would pass on the signals that they ignore.
                ["env", "--default-signal", *host.enter, "bash", "-c", f"cd /run/work && exec {line}"],
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=subprocess.STDOUT,
                env=ENVIRONMENT,
                start_new_session=True,
            )

    @property
    def output(self):
        return self._log.read_text()

    @property
    def is_running(self):
        return self._popen.poll() is None

    def wait(self):
        return self._popen.wait(SECONDS)

    def wait_until(self, condition, what):
        wait_until(lambda: condition() or not self.is_running, what)
        assert condition(), f"the command ended before {what}:\n{self.output}"

    def send_signal(self, number):
        (inside,) = psutil.Process(self._popen.pid).children()
        inside.send_signal(number)


class Host(Namespaces):
    def __init__(self, network, name, has_shared_disk):
        self.name, self._network = name, network
        # As on Debian, a host's own name is a loopback address.
        names = {**ADDRESSES, name: "127.0.1.1", "localhost": "127.0.0.1"}
        network.path(f"/run/etc/hosts-{name}").write_text("".join(f"{ip} {host}\n" for host, ip in names.items()))
        setup = [f"hostname {name}", f"mount --bind /run/etc/hosts-{name} /etc/hosts"]
        setup += ["mount --rbind /tmp /run/outer-tmp"]
        setup += [f"mount -t tmpfs none {folder}" for folder in ("/tmp", "/dev/shm", "/run/home")]
        for folder in _needed_from_tmp():
            inner, outer = shlex.quote(f"/tmp/{folder}"), shlex.quote(f"/run/outer-tmp/{folder}")
            setup += [f"mkdir {inner}", f"mount --rbind {outer} {inner}"]
        if not has_shared_disk:
            setup += ["mount -t tmpfs none /run/work"]
        super().__init__("\n".join(setup), within=network.enter)

        pid_in_bridge = re.search(r"NSpid:.*\t(\d+)\t1\n", Path(f"/proc/{self._first.pid}/status").read_text())[1]
        network.run(f"ip link add {name} type veth peer eth0 netns {pid_in_bridge}")
        network.run(f"ip link set {name} master bridge0 up")
        self.run(f"ip address add {ADDRESSES[name]}/24 dev eth0; ip link set eth0 up; nft -f -", _FIREWALL)
        self.mark_as_clean()

    def start(self, line):
        return self._network.start_on(self, line)

    def start_node(self, line):
        """Start a `jpobench node`, and wait until it is up."""
        node = self.start(line)
        node.wait_until(lambda: " is up" in node.output, f"the node on {self.name} is up")
        return node

    def cut_off(self):
        """Drop every packet to and from this host. Its link stays up, and nobody is told."""
        self._network.run(f"ip link set {self.name} nomaster")

    def mark_as_clean(self):
        """Exempt the present processes and files from `leftovers`."""
        self._clean = self._contents()

    def leftovers(self):
        return sorted(description for key, description in self._contents().items() if key not in self._clean)

    def wait_until_clean(self):
        with suppress(AssertionError):
            wait_until(lambda: not self.leftovers(), f"{self.name} is clean", seconds=60)
        assert self.leftovers() == []

    def outside_contacts(self):
        """Count the name lookups, and the attempts to reach an address beyond the network, that the kernel has seen."""
        counters = Path(f"/proc/{self._first.pid}/net")
        names, values = (line.split() for line in (counters / "snmp").read_text().splitlines()[:2])
        unroutable = int(values[names.index("OutNoRoutes")])
        if (counters / "snmp6").exists():
            unroutable += int(re.search(r"Ip6OutNoRoutes\s+(\d+)", (counters / "snmp6").read_text())[1])
        lookups = int(re.search(r"packets (\d+)", self.run("nft list counter inet watch dns"))[1])
        return {"unroutable": unroutable, "lookups": lookups}

    def _contents(self):
        found = {}
        for folder in ("/tmp", "/dev/shm"):
            found |= {file: f"{folder}/{file.name}" for file in self.path(folder).iterdir()}
        for process in self.path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if command := (process / "cmdline").read_text():  # a zombie has none
                    found[process] = command.replace("\0", " ")[:200]
        return found


class Network(Namespaces):
    """The bridge, with the folders that the hosts share: /run/work, /run/notes and /run/logs."""

    def __init__(self, cleanup=""):
        super().__init__(_BRIDGE_SETUP, cleanup=cleanup)
        self.hosts, self._commands, self._numbers = [], [], count(1)

    def add_host(self, name, has_shared_disk=True):
        self.hosts.append(Host(self, name, has_shared_disk))
        return self.hosts[-1]

    def start_on(self, host, line):
        log = self.path(f"/run/logs/{next(self._numbers):02}-{host.name}")
        self._commands.append(Command(host, line, log))
        return self._commands[-1]

    def close(self):
        """Print the logs, which pytest shows if the test has failed, and end every host."""
        try:
            for log in sorted(self.path("/run/logs").iterdir()):
                print(f"----- {log.name}\n{log.read_text(errors='replace')}")
        finally:
            super().close()
            for host in self.hosts:
                host.close()
            for command in self._commands:
                command.wait()


def _needed_from_tmp():
    """Return the folders of the real /tmp that hold the checkout or Python."""
    paths = [Path(path).resolve() for path in (CHECKOUT, sys.prefix, sys.base_prefix)]
    return {path.parts[2] for path in paths if path.is_relative_to("/tmp")}
