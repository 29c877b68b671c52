"""Keeping a cluster busy with a backlog, through crashes, hangs, lost nodes and requests that fit nowhere."""

import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from harness.cell.messages import Failure, Finished, Job, Refused, Started, describe, timed_out
from harness.cell.worker import work_elsewhere
from harness.planning.sweep import Resources
from harness.scheduling.backlog import Backlog
from harness.scheduling.cluster import Amounts, Call, Cluster, Crashed, Placed, Unusable

MOST_CRASHES = 3
MOST_LOST_NODES = 10
PATIENCE = 30.0
"""Seconds that a request may fit no node, since nodes started by hand may still be joining."""
AUTOSCALER_PATIENCE = 1800.0

_IMPORT_SECONDS = 600.0
_POLL_SECONDS = 0.2
_SURVEY_SECONDS = 1.0


@dataclass
class _Attempt:
    job: Job
    request: Resources
    """As the sweep gives it; the job has the default for GPUs filled in."""
    crashes: list[str | None] = field(default_factory=list)
    """The node of each earlier attempt whose process died."""
    lost_nodes: int = 0
    node: str | None = None
    deadline: float = math.inf


class Dispatcher:
    def __init__(self, cluster: Cluster, backlog: Backlog, patience: float | None, say: Callable[[str], None]) -> None:
        self._cluster, self._backlog, self._patience, self._say = cluster, backlog, patience, say
        self._attempts: dict[Call, _Attempt] = {}
        self._in_flight: Counter[Resources] = Counter()
        self._refusals: dict[str, str] = {}
        self._homeless_since: dict[Resources, float] = {}
        self._windows: dict[Resources, int] = {}
        self._types, self._has_gpus = cluster.node_types(), False
        self._survey()
        while portrait := backlog.take_portrait():  # first, so that a sweep that is cut short has them
            self._submit(_Attempt(portrait, portrait.resources))

    @property
    def is_done(self) -> bool:
        return not self._attempts and not len(self._backlog)

    def step(self) -> list[Finished]:
        """Submit what there is room for, and return what has ended. Takes a fraction of a second."""
        ended = []
        if time.monotonic() - self._surveyed > _SURVEY_SECONDS:
            self._survey()
            ended += self._give_up_homeless()
        while job := self._backlog.take(lambda request: self._in_flight[request] < self._window(request)):
            self._submit(_Attempt(job, job.resources))
        ended += self.collect(_POLL_SECONDS)
        for call, attempt in list(self._attempts.items()):
            if time.monotonic() > attempt.deadline:
                self._cluster.cancel(call)
                ended.append((self._forget(call).job, timed_out(attempt.job)))
        return ended

    def collect(self, seconds: float = 0.0) -> list[Finished]:
        """All results that have arrived, so that none is taken for a hang because the driver was busy."""
        ended = []
        while self._attempts and (messages := self._cluster.receive(self._attempts, seconds)):
            ended += [finished for call, message in messages if (finished := self._handle(call, message))]
            seconds = 0.0
        return ended

    def _handle(self, call: Call, message: object) -> Finished | None:
        attempt = self._attempts[call]
        match message:
            case Placed(node):
                attempt.node = node
                attempt.deadline = time.monotonic() + _IMPORT_SECONDS + (attempt.job.timeout or math.inf)
            case Started():
                attempt.deadline = time.monotonic() + (attempt.job.timeout or math.inf)
            case Refused(reason) | Unusable(reason):
                if attempt.node not in self._refusals:
                    self._say(f"Refused: {reason}")
                self._refusals[str(attempt.node)] = reason
                self._survey()
                self._submit(self._forget(call))
            case Crashed():
                return self._retry(self._forget(call), message)
            case _:
                return self._forget(call).job, message  # type: ignore[return-value]
        return None

    def _retry(self, attempt: _Attempt, crash: Crashed) -> Finished | None:
        self._survey()
        attempt.crashes += [] if crash.node_lost else [attempt.node]
        # A node's workers often die before Ray knows that the node has, so blame is settled afresh.
        own = [node for node in attempt.crashes if node is None or node in self._nodes]
        attempt.lost_nodes += crash.node_lost + len(attempt.crashes) - len(own)
        attempt.crashes = own
        if len(own) >= MOST_CRASHES or attempt.lost_nodes >= MOST_LOST_NODES or attempt.job.is_portrait:
            return attempt.job, Failure(f"{crash.cause}, in {len(own) + attempt.lost_nodes} attempts")
        self._say(f"Retrying {describe(attempt.job.key)}: {crash.cause}")
        self._submit(attempt)
        return None

    def _submit(self, attempt: _Attempt) -> None:
        job = replace(attempt.job, resources=self._resolved(attempt.request))
        call = self._cluster.submit(work_elsewhere, job, _amounts(job.resources), self._refusals)
        self._attempts[call] = replace(attempt, job=job, node=None, deadline=math.inf)
        self._in_flight[attempt.request] += 1

    def _forget(self, call: Call) -> _Attempt:
        attempt = self._attempts.pop(call)
        self._in_flight[attempt.request] -= 1
        return attempt

    def _survey(self) -> None:
        self._nodes, self._surveyed = self._cluster.nodes(), time.monotonic()
        self._has_gpus |= any(node.get("GPU") for node in (*self._nodes.values(), *(self._types or [])))
        self._windows.clear()

    def _resolved(self, request: Resources) -> Resources:
        return request if request.gpus is not None else request.model_copy(update={"gpus": int(self._has_gpus)})

    def _slots(self, resources: Resources) -> int:
        return sum(_fit(resources, node) for name, node in self._nodes.items() if name not in self._refusals)

    def _window(self, request: Resources) -> int:
        """Enough that no worker idles while we save, and that an autoscaler sees a demand."""
        if request not in self._windows:
            self._windows[request] = 2 * self._slots(self._resolved(request)) + (4 if self._types == [] else 32)
        return self._windows[request]

    def _give_up_homeless(self) -> list[Finished]:
        waiting = {attempt.job.resources for attempt in self._attempts.values() if attempt.node is None}
        homeless = {resources for resources in waiting if not self._slots(resources)}
        since = self._homeless_since = {key: at for key, at in self._homeless_since.items() if key in homeless}
        ended: list[Finished] = []
        for resources in homeless:
            patience = self._patience_with(resources)
            if resources not in since and patience:
                self._say(f"No node has {resources} for a cell; waiting up to {patience:g} s for one (--patience)")
            if time.monotonic() - since.setdefault(resources, time.monotonic()) >= patience:
                ended += self._give_up(resources)
        return ended

    def _patience_with(self, resources: Resources) -> float:
        if self._cluster.is_local:
            return 0.0
        if self._patience is not None:
            return self._patience
        if self._types is None or any(_fit(resources, node) for node in self._types):
            return AUTOSCALER_PATIENCE
        return 0.0 if self._refusal(resources) else PATIENCE

    def _refusal(self, resources: Resources) -> str | None:
        reasons = (why for name, why in self._refusals.items() if _fit(resources, self._nodes.get(name, {})))
        return next(reasons, None)

    def _give_up(self, resources: Resources) -> list[Finished]:
        most = {key: max((node.get(key, 0) for node in self._nodes.values()), default=0) for key in _amounts(resources)}
        failure = Failure(
            self._refusal(resources)
            or f"no node can meet the request for {resources}; the most on any node is {most['CPU']:g} CPU, "
            f"{most['GPU']:g} GPU and {most['memory'] / 1e9:.1f} GB of memory"
        )
        jobs = []
        for call, attempt in list(self._attempts.items()):
            if attempt.job.resources == resources and attempt.node is None:
                self._cluster.cancel(call)
                jobs.append(self._forget(call).job)
        while job := self._backlog.take(lambda request: self._resolved(request) == resources):
            jobs.append(job)
        return [(job, failure) for job in jobs]


def _amounts(resources: Resources) -> Amounts:
    return {"CPU": resources.cpus or 1, "GPU": resources.gpus or 0, "memory": resources.memory or 0}


def _fit(resources: Resources, node: Amounts) -> int:
    """How many such cells the node can run at once."""
    return min(int(node.get(key, 0) / need + 1e-9) for key, need in _amounts(resources).items() if need)
