"""What a driver and its workers send each other."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from analysis.loading.folder import Key
from harness.identity.parcels import Parcel
from harness.identity.snapshots import Snapshot

if TYPE_CHECKING:  # reading a sweep imports torch, which `status` and `merge` do without
    from harness.planning.sweep import Resources


@dataclass(frozen=True)
class Component:
    """How to make a problem or a method in another process."""

    label: str
    name: str
    options: Mapping[str, Any]
    home: tuple[Parcel, str, str] | None
    """The parcel, file and class name of a plug-in."""
    snapshot: Snapshot | None = None


@dataclass(frozen=True)
class Recipe:
    problem: Component
    method: Component
    columns: Mapping[str, Any]
    """The columns of `cells` that are known beforehand."""
    installed: Mapping[str, str]
    """The digest that each installed source file must have on the worker."""


@dataclass(frozen=True)
class Job:
    """One cell, or else the portrait of the recipe's problem."""

    recipe: Recipe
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
        return self.recipe.problem.label, self.recipe.method.label, self.n, self.seed


@dataclass(frozen=True)
class Started:
    """Imports are done, so the time limit begins."""

    output_file: str | None
    """Where, on its node, the job prints."""


@dataclass(frozen=True)
class BadGpu:
    reason: str


@dataclass(frozen=True)
class Spent:
    """The worker's process cannot use the job's GPU, and waits to be killed. A new one may."""


@dataclass(frozen=True)
class Refused:
    """The worker's code is not the driver's."""

    reason: str


@dataclass(frozen=True)
class Failure:
    error: str
    status: str = "failed"
    traceback: str | None = None
    output: str | None = None


@dataclass(frozen=True)
class Success:
    batches: Mapping[str, bytes]
    """An Arrow record batch for each table, without its schema."""
    seconds: float
    warning: str | None = None
    output: str | None = None


Finished = tuple[Job, Success | Failure]


def describe(key: Key) -> str:
    problem, method, n, seed = key
    return f"{method} on {problem}, N={n}, seed {seed}"


def timed_out(job: Job, output: str | None) -> Failure:
    return Failure(f"still running after the timeout of {job.timeout:g} s", "timeout", output=output)
