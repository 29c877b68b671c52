"""Keeping a cluster busy with a backlog, through crashes, hangs, lost nodes and requests that fit nowhere."""

import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from harness.cell.messages import BadGpu, Failure, Finished, Job, Refused, Spent, Started, describe, timed_out
from harness.cell.worker import work_on_ray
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
    """Its `gpus` may be open. The job's are not."""
    crashes: list[str | None] = field(default_factory=list)
    """The node of each earlier attempt whose process died."""
    lost_nodes: int = 0
    node: str | None = None
    deadline: float = math.inf
    output_file: str | None = None


class Dispatcher:
    def __init__(
        self,
        cluster: Cluster,
        backlog: Backlog,
        patience: float | None,
        say: Callable[[str], None],
        jobs: int | None = None,
    ) -> None:
        self._cluster, self._backlog, self._patience, self._say = cluster, backlog, patience, say
        self._attempts: dict[Call, _Attempt] = {}
        self._in_flight: Counter[Resources] = Counter()
        self._refusals: dict[str, str] = {}
        self._bad_gpus: set[str] = set()
        """The nodes on which a GPU failed its trial. Ray cannot be asked for a certain one of a node's GPUs."""
        self._homeless_since: dict[Resources, float] = {}
        self._resolutions: dict[Resources, Resources] = {}
        self._windows: dict[Resources, int] = {}
        self._jobs, self._types = jobs, cluster.node_types()
        self._expects_gpus = any(kind.get("GPU") for kind in self._types or [])
        self._has_waited_in_vain = False
        self._survey()

    @property
    def is_done(self) -> bool:
        return not self._attempts and not len(self._backlog)

    def step(self) -> list[Finished]:
        """Submit what there is room for, and return what has ended. Takes a fraction of a second."""
        ended = []
        if time.monotonic() - self._surveyed > _SURVEY_SECONDS:
            self._survey()
            ended += self._give_up_homeless()
            self._move_waiting()
        while len(self._attempts) < (self._jobs or math.inf) and (job := self._next_job()):
            self._submit(_Attempt(job, job.resources))
        ended += self.collect(_POLL_SECONDS)
        overdue = [call for call, attempt in self._attempts.items() if time.monotonic() > attempt.deadline]
        for call in overdue:
            self._cluster.cancel(call)
        for attempt in map(self._forget, overdue):
            ended.append((attempt.job, timed_out(attempt.job, self._output_of(attempt))))
        return ended

    def _next_job(self) -> Job | None:
        """Portraits first, so that a sweep that is cut short has them. Then GPU cells, which need a CPU too."""

        def has_room(request: Resources) -> bool:
            return self._in_flight[request] < self._window(request)

        return (
            self._backlog.take_portrait()
            or self._backlog.take(lambda request: bool(self._resolved(request).gpus) and has_room(request))
            or self._backlog.take(has_room)
        )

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
            case Started(file):
                attempt.output_file = file
                attempt.deadline = time.monotonic() + (attempt.job.timeout or math.inf)
            case Refused(reason) | Unusable(reason):
                if attempt.node not in self._refusals:
                    self._say(f"Refused: {reason}")
                self._refusals[str(attempt.node)] = reason
                self._survey()
                self._submit(self._forget(call))
            case BadGpu(reason):
                if attempt.node not in self._bad_gpus:
                    self._say(f"Passing over the GPUs of a node, where {reason}")
                self._bad_gpus.add(str(attempt.node))
                self._survey()
                self._submit(self._forget(call))
            case Spent():
                self._cluster.cancel(call)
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
            error = f"{crash.cause}, in {len(own) + attempt.lost_nodes} attempts"
            return attempt.job, Failure(error, output=self._output_of(attempt))
        self._say(f"Retrying {describe(attempt.job.key)}: {crash.cause}")
        self._submit(attempt)
        return None

    def _output_of(self, attempt: _Attempt) -> str | None:
        if attempt.node in self._nodes and attempt.output_file:
            return self._cluster.output_left_on(attempt.node, attempt.output_file)
        return None

    def _submit(self, attempt: _Attempt) -> None:
        request, resources = attempt.request, self._resolved(attempt.request)
        job = replace(attempt.job, resources=resources, needs_working_gpu=request.gpus is None)
        call = self._cluster.submit(work_on_ray, job, _amounts(resources), self._avoided(request, resources))
        self._attempts[call] = replace(attempt, job=job, node=None, deadline=math.inf, output_file=None)
        self._in_flight[request] += 1

    def _move_waiting(self) -> None:
        """From the queue for a GPU to that for a CPU, or back, as GPUs come and go."""
        for call, attempt in list(self._attempts.items()):
            if attempt.node is None and attempt.job.resources != self._resolved(attempt.request):
                self._cluster.cancel(call)
                self._submit(self._forget(call))

    def _forget(self, call: Call) -> _Attempt:
        attempt = self._attempts.pop(call)
        self._in_flight[attempt.request] -= 1
        return attempt

    def _survey(self) -> None:
        self._nodes, self._surveyed = self._cluster.nodes(), time.monotonic()
        self._expects_gpus |= any(node.get("GPU") for node in self._nodes.values()) and self._types != []
        self._resolutions.clear()
        self._windows.clear()

    def _resolved(self, request: Resources) -> Resources:
        """An open request takes a GPU if a node has room for that, or if an autoscaler may yet bring one."""
        if request.gpus is not None:
            return request
        if request not in self._resolutions:
            with_gpu, without = (request.model_copy(update={"gpus": gpus}) for gpus in (1, 0))
            may_come = self._expects_gpus and not (self._bad_gpus or self._has_waited_in_vain)
            self._resolutions[request] = with_gpu if may_come or self._slots(request, with_gpu) else without
        return self._resolutions[request]

    def _avoided(self, request: Resources, resources: Resources) -> set[str]:
        return self._refusals.keys() | (self._bad_gpus if request.gpus is None and resources.gpus else set())

    def _slots(self, request: Resources, resources: Resources) -> int:
        avoided = self._avoided(request, resources)
        return sum(_fit(resources, node) for name, node in self._nodes.items() if name not in avoided)

    def _window(self, request: Resources) -> int:
        """Enough that no worker idles while we save, and that an autoscaler sees a demand."""
        if request not in self._windows:
            slots = self._slots(request, self._resolved(request))
            self._windows[request] = 2 * slots + (4 if self._types == [] else 32)
            if self._jobs:  # a cell that waits takes up one of the jobs
                self._windows[request] = slots + (not slots or self._types != [])
        return self._windows[request]

    def _give_up_homeless(self) -> list[Finished]:
        waiting = {attempt.request for attempt in self._attempts.values() if attempt.node is None}
        homeless = {request for request in waiting if not self._slots(request, self._resolved(request))}
        since = self._homeless_since = {key: at for key, at in self._homeless_since.items() if key in homeless}
        ended: list[Finished] = []
        for request, resources in [(request, self._resolved(request)) for request in homeless]:
            patience = self._patience_with(resources)
            if request not in since and patience:
                self._say(f"No node has {resources} for a cell; waiting up to {patience:g} s for one (--patience)")
            if time.monotonic() - since.setdefault(request, time.monotonic()) < patience:
                continue
            if request.gpus is None and resources.gpus:
                self._say("No node with a GPU has come, so the cells that would gain from one run on CPUs")
                self._has_waited_in_vain = True
                del since[request]
                self._survey()
            else:
                ended += self._give_up(request, resources)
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

    def _give_up(self, request: Resources, resources: Resources) -> list[Finished]:
        most = {key: max((node.get(key, 0) for node in self._nodes.values()), default=0) for key in _amounts(resources)}
        failure = Failure(
            self._refusal(resources)
            or f"no node can meet the request for {resources}; the most on any node is {most['CPU']:g} CPU, "
            f"{most['GPU']:g} GPU and {most['memory'] / 1e9:.1f} GB of memory"
        )
        jobs = []
        for call, attempt in list(self._attempts.items()):
            if attempt.request == request and attempt.node is None:
                self._cluster.cancel(call)
                jobs.append(self._forget(call).job)
        while job := self._backlog.take(lambda other: other == request):
            jobs.append(job)
        return [(job, failure) for job in jobs]


def _amounts(resources: Resources) -> Amounts:
    return {"CPU": resources.cpus or 1, "GPU": resources.gpus or 0, "memory": resources.memory or 0}


def _fit(resources: Resources, node: Amounts) -> int:
    """How many such cells the node can run at once."""
    return min(int(node.get(key, 0) / need + 1e-9) for key, need in _amounts(resources).items() if need)
