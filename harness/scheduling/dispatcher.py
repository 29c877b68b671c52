"""Running a backlog on a cluster, and deciding whose fault it is when a cell does not succeed.

A cell ends as a Failure only if the method is at fault: it raised, it ran past its timeout on a node that still
answers, or its process kept dying even with a node to itself. After any fault of the cluster the cell is retried, and
if that cannot help it ends as NotRun, which is not stored.
"""

import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from harness.cell.messages import (
    BadGpu,
    CodeMismatch,
    Failure,
    Finished,
    Job,
    NeedsRestart,
    NodeFault,
    NotRun,
    Started,
    Success,
    timed_out,
)
from harness.cell.output import OutputSoFar, collect_output
from harness.display import count
from harness.planning.sweep import Resources
from harness.scheduling.backlog import JobQueue
from harness.scheduling.capacity import Capacity, Reservation
from harness.scheduling.cluster import NO_RESOURCES, Call, Cluster, Crashed, Lost, Placed

MAX_CRASHES = 3
MAX_CLUSTER_FAULTS = 10

_LOAD_SECONDS = 600.0
"""With a timeout, a worker gets this much longer to import the cell's code."""
_LIVENESS_SECONDS = 90.0
"""Ray calls a silent node dead after about a minute, so one that is still listed after this long is alive."""
_POLL_SECONDS = 0.2
_RECONCILE_SECONDS = 0.5


@dataclass
class _Cell:
    """A job that has been taken from the backlog, with the history of its attempts."""

    job: Job
    crashed_on: list[str] = field(default_factory=list)
    cluster_faults: int = 0
    must_run_alone: bool = False


@dataclass(eq=False)
class _Attempt:
    cell: _Cell
    reservation: Reservation
    call: Call | None
    """The running cell. It is None once the worker has died."""
    node: str | None = None
    output_file: str | None = None
    deadline: float = math.inf
    failure: Failure | None = None
    """How the cell will end if its node proves to be alive."""
    liveness_check: Call | None = None
    """A call to the node that fetches the cell's output. Its answer shows that the node is alive."""


class Dispatcher:
    """Submits cells, retries them and enforces timeouts. Results go to `finish`, and the user's messages to `note`."""

    def __init__(
        self,
        cluster: Cluster,
        backlog: JobQueue,
        patience: float | None,
        jobs: int | None,
        finish: Callable[[list[Finished]], None],
        note: Callable[[str], None],
    ) -> None:
        self._cluster, self._backlog, self._finish, self._note = cluster, backlog, finish, note
        self._capacity, self._max_concurrent = Capacity(cluster, patience, jobs, note), jobs or math.inf
        self._attempts: list[_Attempt] = []
        self._retries: list[_Cell] = []
        self._dead_nodes, self._reconciled_at = cluster.dead_nodes(), time.monotonic()

    @property
    def is_done(self) -> bool:
        return not (self._attempts or self._retries or len(self._backlog))

    def step(self) -> None:
        """Submit what there is room for, and handle what has happened. This takes a fraction of a second."""
        while self._retries:
            self._submit(self._retries.pop())
        self._fill()
        self.collect(_POLL_SECONDS)
        if time.monotonic() - self._reconciled_at > _RECONCILE_SECONDS:
            self._reconcile_with_nodes()
        for attempt in [attempt for attempt in self._attempts if time.monotonic() > attempt.deadline]:
            self._handle_deadline(attempt)

    def collect(self, seconds: float = 0.0) -> None:
        """Handle every message that has arrived, so that no cell is taken for a hang because the driver was busy."""
        while self._attempts:
            owners = {
                call: attempt for attempt in self._attempts for call in (attempt.call, attempt.liveness_check) if call
            }
            is_quiet = True
            for call, message in self._cluster.receive(owners, seconds):
                is_quiet, attempt = False, owners[call]
                if call is attempt.call:
                    self._handle(attempt, message)
                elif call is attempt.liveness_check:
                    self._handle_liveness(attempt, message)
            if is_quiet:
                return
            seconds = 0.0

    def cancel_all(self) -> None:
        for attempt in list(self._attempts):
            self._drop(attempt)

    def _fill(self) -> None:
        """Submit jobs while there is room.

        The problems' pictures go first, so that a sweep that is cut short has them. GPU cells follow, since they need
        a CPU too.
        """
        in_flight = Counter(attempt.cell.job.resources for attempt in self._attempts)

        def has_room(request: Resources) -> bool:
            return in_flight[request] < self._capacity.max_in_flight(request)

        def has_room_on_gpu(request: Resources) -> bool:
            return bool(self._capacity.resolve(request).gpus) and has_room(request)

        while len(self._attempts) < self._max_concurrent:
            job = self._backlog.take_portrait() or self._backlog.take(has_room_on_gpu) or self._backlog.take(has_room)
            if job is None:
                return
            self._submit(_Cell(job))
            in_flight[job.resources] += 1

    def _submit(self, cell: _Cell) -> None:
        if reason := self._capacity.why_excluded(cell.job.resources, cell.job.pair):
            self._finish([(cell.job, NotRun(reason))])
            return
        reservation = self._reserve(cell)
        job = replace(cell.job, resources=reservation.resources, needs_working_gpu=cell.job.resources.gpus is None)
        call = self._cluster.submit(self._backlog.work, job, reservation.amounts, reservation.avoid)
        self._attempts.append(_Attempt(cell, reservation, call))

    def _reserve(self, cell: _Cell) -> Reservation:
        return self._capacity.reserve(cell.job.resources, cell.job.pair, cell.must_run_alone)

    def _handle(self, attempt: _Attempt, message: object) -> None:
        job, node = attempt.cell.job, str(attempt.node)
        match message:
            case Placed():
                attempt.node = message.node
                attempt.deadline = time.monotonic() + _LOAD_SECONDS + (job.timeout or math.inf)
                return
            case Started():
                attempt.output_file = message.output_file
                attempt.deadline = time.monotonic() + (job.timeout or math.inf)
                return
            case NeedsRestart():
                self._retry(attempt)  # this kills the worker's process
                return
        attempt.call = None  # every other message is the call's last, so there is nothing left to cancel
        match message:
            case CodeMismatch(reason):
                self._capacity.exclude_node(node, reason)
                self._retry(attempt)
            case BadGpu(reason):
                self._capacity.exclude_gpus(node, reason)
                self._retry(attempt)
            case NodeFault() if message.is_node_at_fault():
                self._capacity.exclude_node_for(job.pair, node, message.reason)
                self._retry(attempt)
            case NodeFault():
                self._end(attempt, message.failure)
            case Crashed(reason) if attempt.output_file:
                self._handle_crash(attempt, Failure(reason, out_of_memory=message.out_of_memory))
            case Crashed(reason) | Lost(reason):  # a worker that dies before the cell starts has not run the method
                self._handle_cluster_fault(attempt, reason)
            case Failure(out_of_memory=True):
                self._handle_crash(attempt, message)
            case Success() | Failure():
                self._end(attempt, message)

    def _handle_crash(self, attempt: _Attempt, failure: Failure) -> None:
        """Retry the cell. Its last attempt has a node to itself, since a neighbour may have used up the memory."""
        cell = attempt.cell
        # Crashes on nodes that have died since do not count, since workers often die before Ray reports their node.
        cell.crashed_on = [node for node in (*cell.crashed_on, str(attempt.node)) if node not in self._dead_nodes]
        crashes = len(cell.crashed_on)
        if crashes >= MAX_CRASHES or cell.job.is_portrait:
            self._check_liveness(attempt, replace(failure, error=f"{failure.error}, in {count(crashes, 'attempt')}"))
            return
        cell.must_run_alone |= failure.out_of_memory or crashes == MAX_CRASHES - 1
        where = " with a node to itself" if cell.must_run_alone else ""
        self._note(f"Retrying {self._backlog.describe(cell.job)}{where}: {failure.error}")
        self._retry(attempt)

    def _handle_cluster_fault(self, attempt: _Attempt, reason: str) -> None:
        cell = attempt.cell
        cell.cluster_faults += 1
        if cell.cluster_faults >= MAX_CLUSTER_FAULTS:
            self._end(attempt, NotRun(f"{reason}, in {cell.cluster_faults} attempts"))
            return
        if not cell.job.is_portrait:
            self._note(f"Retrying {self._backlog.describe(cell.job)}: {reason}")
        self._retry(attempt)

    def _handle_deadline(self, attempt: _Attempt) -> None:
        if attempt.failure:
            self._end(attempt, attempt.failure)
        elif attempt.output_file:
            self._check_liveness(attempt, timed_out(attempt.cell.job))
        else:
            self._handle_cluster_fault(attempt, "its worker did not finish loading the code")

    def _check_liveness(self, attempt: _Attempt, failure: Failure) -> None:
        """Hold a failure back until the node has answered. If Ray calls the node dead first, the cell is retried."""
        attempt.failure, attempt.deadline = failure, time.monotonic() + _LIVENESS_SECONDS
        if attempt.liveness_check is None:
            attempt.liveness_check = self._cluster.submit(
                collect_output, attempt.output_file or "", NO_RESOURCES, node=attempt.node
            )

    def _handle_liveness(self, attempt: _Attempt, message: object) -> None:
        if isinstance(message, Placed):
            return
        attempt.liveness_check = None
        # If the check has failed, or the cell has ended and its result is on its way, wait until the deadline.
        if isinstance(message, OutputSoFar) and attempt.failure and not (message.has_ended and attempt.call):
            self._end(attempt, replace(attempt.failure, output=attempt.failure.output or message.text))

    def _reconcile_with_nodes(self) -> None:
        """Retry the cells of dead nodes, and move or give up the waiting cells that no longer fit."""
        self._reconciled_at, dead_nodes = time.monotonic(), self._cluster.dead_nodes()
        has_lost_a_node, self._dead_nodes = bool(dead_nodes - self._dead_nodes), dead_nodes
        self._capacity.refresh()
        for attempt in [attempt for attempt in self._attempts if attempt.node in dead_nodes]:
            self._handle_cluster_fault(attempt, "its node was lost")
        for request, reason in self._capacity.expire_requests({a.cell.job.resources for a in self._waiting()}).items():
            self._give_up(request, reason)
        for attempt in self._waiting():
            job = attempt.cell.job
            is_outdated = attempt.reservation != self._reserve(attempt.cell)
            # Ray may have sent a waiting call to the lost node, where it would stay for minutes.
            if has_lost_a_node or is_outdated or self._capacity.why_excluded(job.resources, job.pair):
                self._retry(attempt)

    def _waiting(self) -> list[_Attempt]:
        return [attempt for attempt in self._attempts if attempt.node is None]

    def _give_up(self, request: Resources, reason: str) -> None:
        jobs = []
        for attempt in self._waiting():
            if attempt.cell.job.resources == request:
                self._drop(attempt)
                jobs.append(attempt.cell.job)
        while job := self._backlog.take(lambda other: other == request):
            jobs.append(job)
        self._finish([(job, NotRun(reason)) for job in jobs])

    def _retry(self, attempt: _Attempt) -> None:
        self._drop(attempt)
        self._retries.append(attempt.cell)

    def _end(self, attempt: _Attempt, result: Success | Failure | NotRun) -> None:
        self._finish([(attempt.cell.job, result)])
        self._backlog.record_duration((attempt.cell.job, result))
        self._drop(attempt)

    def _drop(self, attempt: _Attempt) -> None:
        self._attempts.remove(attempt)
        for call in filter(None, (attempt.call, attempt.liveness_check)):
            self._cluster.cancel(call)
        attempt.call = attempt.liveness_check = None
