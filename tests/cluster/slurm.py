"""A real Slurm on separate hosts: the controller is on alpha, and the nodes are beta and gamma."""

import os
import re
from pathlib import Path

from .hosts import ADDRESSES, CHECKOUT, wait_until

FREEZER = Path("/sys/fs/cgroup/freezer")
"""This hierarchy of cgroup v1 is what proctrack/cgroup needs here."""
CGROUP = FREEZER / f"jpobench-test-{os.getpid()}"
REMOVE_CGROUP = f"if [ -d {CGROUP} ]; then find {CGROUP} -depth -type d -delete; fi"

_CONFIGURATION = """
ClusterName=test
SlurmctldHost=alpha({alpha})
SlurmUser=root
StateSaveLocation=/run/slurm/state
SlurmdSpoolDir=/run/slurm/%n
SlurmctldPidFile=/run/slurm/controller.pid
SlurmdPidFile=/run/slurm/%n.pid
SlurmctldLogFile=/run/logs/slurmctld
SlurmdLogFile=/run/logs/slurmd-%n
MailProg=/bin/true
MpiDefault=none

# A job that is queued again waits until its credential has expired.
AuthInfo=cred_expire=20
SchedulerParameters=sched_interval=3
MessageTimeout=30

ProctrackType=proctrack/{tracker}
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
{parameters}

SlurmdParameters=config_overrides
NodeName=beta NodeAddr={beta} CPUs=1 RealMemory=4000
NodeName=gamma NodeAddr={gamma} CPUs=1 RealMemory=4000
PartitionName=normal Nodes=ALL Default=YES PriorityTier=1 GraceTime={grace}
PartitionName=urgent Nodes=ALL PriorityTier=2
"""
_START_MUNGE = """
mount -t tmpfs none /run/munge
mount --bind /run/slurm /etc/slurm
munged --force --key-file=/run/slurm/munge.key --log-file=/run/munge/log --seed-file=/run/munge/seed
"""
_OWN_CGROUP = """
mkdir -p {cgroup} /run/munge/cgroup
mount --bind {cgroup} /run/munge/cgroup
mount -t tmpfs none /sys/fs/cgroup
mkdir /sys/fs/cgroup/freezer
mount --bind /run/munge/cgroup /sys/fs/cgroup/freezer
"""


class Slurm:
    def __init__(self, network, tracker, grace=0, warns_of_preemption=False):
        self.network = network
        self.controller, *self.nodes = (network.add_host(name) for name in ADDRESSES)
        network.run("mkdir -p /run/munge /run/slurm/state")
        network.run("umask 077; head -c 128 /dev/urandom >/run/slurm/munge.key")
        parameters = "SlurmctldParameters=preempt_send_user_signal" if warns_of_preemption else ""
        configuration = _CONFIGURATION.format(**ADDRESSES, tracker=tracker, grace=grace, parameters=parameters)
        network.path("/run/slurm/slurm.conf").write_text(configuration)
        network.path("/run/slurm/cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        self.controller.run(f"{_START_MUNGE}\nslurmctld -c")
        for node in self.nodes:
            if FREEZER.exists():
                node.run(_OWN_CGROUP.format(cgroup=CGROUP / node.name))
            node.run(f"{_START_MUNGE}\nslurmd")
        idle = "sinfo --noheader --partition normal --states idle --format %D"
        wait_until(lambda: self.controller.run(idle) == "2", "Slurm's nodes are idle")
        for node in self.nodes:
            node.mark_as_clean()

    def submit(self, arguments, flags=""):
        """Submit the example script as it is. The flags shrink its request to fit these nodes."""
        request = f"--cpus-per-task=1 --mem=3000M --gpus-per-node=0 --output=/run/logs/job-%j {flags}"
        script = CHECKOUT / "examples/slurm.sbatch"
        return Job(self, self.controller.run(f"cd /run/work; sbatch --parsable {request} '{script}' {arguments}"))

    def preempt(self):
        """Submit a short job that needs both nodes and has the higher priority."""
        return Job(self, self.controller.run("sbatch --parsable -p urgent -N 2 --mem=1M -o /dev/null --wrap true"))


class Job:
    def __init__(self, slurm, id):
        self._slurm, self.id = slurm, id

    def __getitem__(self, field):
        return re.search(rf"\b{field}=(\S*)", self._slurm.controller.run(f"scontrol show job {self.id}"))[1]

    @property
    def output(self):
        return self._slurm.network.path(f"/run/logs/job-{self.id}").read_text()

    @property
    def has_ended(self):
        return self["JobState"] not in ("PENDING", "RUNNING", "COMPLETING")

    def wait_until(self, condition, what):
        wait_until(lambda: condition() or self.has_ended, what)
        assert condition(), f"the job ended before {what}"

    def wait(self):
        """Return the job's final state, its exit status, and how often it was queued again."""
        wait_until(lambda: self.has_ended, "the job has ended")
        return self["JobState"], int(self["ExitCode"].partition(":")[0]), int(self["Restarts"])

    def set_time_limit(self, minutes):
        self._slurm.controller.run(f"scontrol update JobId={self.id} TimeLimit={minutes}")

    def cancel(self):
        self._slurm.controller.run(f"scancel {self.id}")
