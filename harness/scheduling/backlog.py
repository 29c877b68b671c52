"""The cells that wait to run. The longest go first, so that none is left to run alone at the end."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, groupby
from typing import Any, Protocol

from analysis.loading.folder import Key
from harness.cell.messages import Finished, Job, Success, describe
from harness.cell.worker import work_on_ray
from harness.planning.plan import Pairing
from harness.planning.sweep import Resources
from harness.storage.parts import Stored

_CALL_OVERHEAD = 16
"""A call of a simulator costs about as much as this many more examples in it."""
_DEFAULT_ITERATIONS = 100
_PORTRAIT_SECONDS = 300.0


class JobQueue(Protocol):
    """What a dispatcher takes its jobs from: the cells of a sweep, or the parts of a fit."""

    @property
    def work(self) -> Callable[[Any], Iterator[object]]:
        """This function runs a job on a worker, and yields its messages."""

    def __len__(self) -> int: ...
    def take(self, has_room: Callable[[Resources], bool]) -> Any: ...
    def take_portrait(self) -> Any: ...
    def record_duration(self, finished: Finished) -> None: ...
    def describe(self, job: Any) -> str: ...


@dataclass
class _Queue:
    """The waiting cells of one pairing that make one request, the largest last."""

    pairing: Pairing
    request: Resources
    cells: list[tuple[int, int]]
    rounds: float
    seconds: float = 0.0
    work: float = 0.0

    def observe(self, n: int, seconds: float) -> None:
        self.seconds += seconds
        self.work += n + _CALL_OVERHEAD

    def priority(self) -> tuple[float, float]:
        """Estimate the next cell's seconds, and break ties by its calls. With no timing yet, it goes first."""
        work = self.cells[-1][0] + _CALL_OVERHEAD
        return (work * self.seconds / self.work if self.work else math.inf), work * self.rounds


@dataclass
class Backlog:
    _pairs: dict[tuple[str, str], list[_Queue]] = field(default_factory=dict)
    _portraits: list[Job] = field(default_factory=list)

    work = staticmethod(work_on_ray)

    def describe(self, job: Job) -> str:
        return describe(job.key)

    def add(self, pairing: Pairing, keys: Iterable[Key]) -> None:
        cells = sorted(((n, seed) for _, _, n, seed in keys), key=lambda cell: (cell[0], -cell[1]))
        iterations = json.loads(pairing.planned.identity["method_options"]).get("iterations")
        rounds: float = iterations if isinstance(iterations, int) else _DEFAULT_ITERATIONS
        rounds = min(rounds, pairing.asked.budget or math.inf)
        requests = {n: pairing.request(n) for n in {n for n, _ in cells}}
        self._pairs[pairing.planned.problem, pairing.planned.method] = [
            _Queue(pairing, request, list(own), rounds)
            for request, own in groupby(cells, lambda cell: requests[cell[0]])
        ]

    @property
    def _queues(self) -> Iterator[_Queue]:
        return chain.from_iterable(self._pairs.values())

    def add_portrait(self, pairing: Pairing) -> None:
        timeout = min(pairing.asked.timeout or math.inf, _PORTRAIT_SECONDS)
        self._portraits.append(Job(pairing.template, 1, 0, Resources(gpus=0), timeout, is_portrait=True))

    def record_stored_durations(self, stored: Mapping[Key, Stored]) -> None:
        for (problem, method, n, _), cell in stored.items():
            if cell.status == "ok":
                self._observe((problem, method), n, cell.seconds)

    def record_duration(self, finished: Finished) -> None:
        job, result = finished
        if isinstance(result, Success) and not job.is_portrait:
            self._observe(job.key[:2], job.n, result.seconds)

    def _observe(self, pair: tuple[str, str], n: int, seconds: float) -> None:
        for queue in self._pairs.get(pair, ()):
            queue.observe(n, seconds)

    def __len__(self) -> int:
        return len(self._portraits) + sum(len(queue.cells) for queue in self._queues)

    @property
    def has_time_limits(self) -> bool:
        return any(queue.pairing.asked.timeout for queue in self._queues)

    def take(self, has_room: Callable[[Resources], bool] = lambda _: True) -> Job | None:
        """Remove and return the longest waiting cell among those whose request has room."""
        queues = [queue for queue in self._queues if queue.cells and has_room(queue.request)]
        if queues:
            queue = max(queues, key=_Queue.priority)
            return Job(queue.pairing.template, *queue.cells.pop(), queue.request, queue.pairing.asked.timeout)
        return None

    def take_portrait(self) -> Job | None:
        return self._portraits.pop() if self._portraits else None
