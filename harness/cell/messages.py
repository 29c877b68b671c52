"""The messages that a driver and its workers send each other."""

import os
import socket
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from analysis.loading.folder import Key
from harness.identity.plugin_bundles import PluginBundle
from harness.identity.snapshots import Snapshot

if TYPE_CHECKING:  # reading a sweep imports torch, which `status` and `merge` do without
    import numpy as np

    from harness.planning.sweep import Resources


@dataclass(frozen=True)
class Component:
    """All that another process needs to construct a problem or a method."""

    label: str
    name: str
    options: Mapping[str, Any]
    plugin: tuple[PluginBundle, str, str] | None
    """The bundle, file and class name of a plug-in."""
    snapshot: Snapshot | None = None
    data: "np.ndarray | None" = field(default=None, repr=False, compare=False)
    """The bytes of a measured problem's file. As an array, they travel to each node once."""


@dataclass(frozen=True)
class CellTemplate:
    """What all cells of one problem and one method have in common."""

    problem: Component
    method: Component
    columns: Mapping[str, Any]
    """The columns of `cells` that are known beforehand."""
    installed: Mapping[str, str]
    """The digest that each installed source file must have on the worker."""


@dataclass(frozen=True)
class Job:
    """One cell, or else the portrait of the template's problem."""

    template: CellTemplate
    n: int
    seed: int
    resources: "Resources"
    timeout: float | None
    is_portrait: bool = False
    needs_working_gpu: bool = False
    """Whether the job is handed back if its GPU fails a trial. Otherwise it runs on the CPU there."""
    card: int = 0
    """Which of the GPUs that the process sees is the job's."""

    @property
    def key(self) -> Key:
        return self.template.problem.label, self.template.method.label, self.n, self.seed

    @property
    def pair(self) -> tuple[str, str]:
        return self.key[:2]


@dataclass(frozen=True)
class Started:
    """The worker has loaded the cell's code, so the timeout begins."""

    output_file: str | None
    """The file on the worker's node that receives what the cell prints."""


@dataclass(frozen=True)
class BadGpu:
    """The job's GPU failed its self-test."""

    reason: str


@dataclass(frozen=True)
class NeedsRestart:
    """The worker's process cannot use the job's GPU, and waits to be killed. A new process may be able to."""


@dataclass(frozen=True)
class CodeMismatch:
    """The worker's installation of jpobench differs from the driver's."""

    reason: str


@dataclass(frozen=True)
class Failure:
    """The cell ran and did not succeed. Its first four fields are stored as columns of `cells`."""

    error: str
    status: str = "failed"
    traceback: str | None = None
    output: str | None = None
    out_of_memory: bool = False


@dataclass(frozen=True)
class NodeFault:
    """The cell raised an error that points to its node: broken hardware, or a missing module or file."""

    failure: Failure
    host: str
    missing_module: str | None = None
    missing_file: str | None = None

    @property
    def reason(self) -> str:
        return f"on {self.host}: {self.failure.error}"

    def is_node_at_fault(self) -> bool:
        """Tell the driver whether to blame the node. What the driver lacks too is the method's mistake."""
        if self.missing_module:
            return "." not in self.missing_module and find_spec(self.missing_module) is not None
        if self.missing_file:
            return self.host != socket.gethostname() and os.path.exists(self.missing_file)
        return True


@dataclass(frozen=True)
class NotRun:
    """The cluster could not run the cell. Nothing is stored, so the cell stays missing."""

    reason: str


@dataclass(frozen=True)
class Success:
    batches: Mapping[str, bytes]
    """An Arrow record batch for each table, without its schema."""
    seconds: float
    warnings: Sequence[str] = ()
    output: str | None = None


Finished = tuple[Job, Success | Failure | NotRun]


def describe(key: Key) -> str:
    problem, method, n, seed = key
    return f"{method} on {problem}, N={n}, seed {seed}"


def timed_out(job: Job, output: str | None = None) -> Failure:
    return Failure(f"still running after the timeout of {job.timeout:g} s", "timeout", output=output)
