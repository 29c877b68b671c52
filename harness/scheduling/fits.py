"""Running the parts of one fit as Ray tasks, with the dispatcher and the retries that the cells of a sweep have."""

import pickle
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from io import BytesIO
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rich.console import Console

from harness.cell.faults import classify, is_ray_exit
from harness.cell.messages import CodeMismatch, Failure, NodeFault, NotRun, Started, Success
from harness.cell.output import Redirected
from harness.cell.process import keep_freed_memory, repeatable
from harness.cell.worker import other_code
from harness.display import say
from harness.errors import InputError, RunError
from harness.identity.by_value import Pickler
from harness.identity.plugin_bundles import PluginBundle
from harness.identity.sources import SourceReader
from harness.planning.sweep import Resources
from harness.scheduling.background import BackgroundDispatcher
from harness.scheduling.cluster import connect
from methods.base import Method
from methods.fitting.model import Model
from methods.fitting.outcome import Outcome
from methods.fitting.part import PartFit
from methods.fitting.request import Request, Solution

ALL_CORES = -1
MAX_INITIAL_FAILURES = 3
"""If this many parts fail before any succeeds, the others are not tried."""


@dataclass(frozen=True)
class _Code:
    """What all parts of a fit have in common."""

    pickled: bytes = field(repr=False)
    """This holds the model, the method and torch's default dtype."""
    plugins: Sequence[tuple[PluginBundle, str]]
    installed: Mapping[str, str]
    """This is the digest that each of our source files must have on the worker."""


@dataclass(frozen=True)
class _PartJob:
    """One part, with the attributes that the dispatcher reads from a cell's job."""

    code: _Code
    number: int
    pickled: bytes = field(repr=False)
    pair: tuple[str, str]
    resources: Resources = field(default_factory=lambda: Resources(gpus=0))
    timeout: None = None
    is_portrait: bool = False
    needs_working_gpu: bool = False


def _fit_part(job: _PartJob) -> Iterator[Started | Success | Failure | NodeFault | CodeMismatch]:
    """Run on a worker. The part has one thread, because the last digits of a result may depend on their number."""
    keep_freed_memory()
    if reason := other_code(job.code.installed):
        yield CodeMismatch(reason)
        return
    output = None
    try:
        for bundle, file in job.code.plugins:
            bundle.load(file)
        model, method, default_dtype = _load_once(job.code.pickled)
        torch.set_default_dtype(default_dtype)
        output, began = Redirected(), time.perf_counter()
        yield Started(output.file)
        with output.capturing(), repeatable("cpu", 1):
            fit = PartFit(model, method, pickle.loads(job.pickled))
            fit.run()
            outcome = fit.outcome(with_covariance=True)
    except (Exception, SystemExit) as error:
        if is_ray_exit(error):
            raise
        yield classify(error, is_loading=output is None)
    else:
        yield Success({"outcome": pickle.dumps(outcome)}, time.perf_counter() - began)


_load_once = lru_cache(maxsize=1)(pickle.loads)


class _PartQueue:
    """The parts that wait to run. Each is copied from the user's arrays only when it is taken."""

    work = staticmethod(_fit_part)

    def __init__(self, request: Request, parts: list[np.ndarray], code: _Code, own_package: str) -> None:
        self._request, self._parts, self._code, self._own_package = request, parts, code, own_package
        self._waiting = deque(range(len(parts)))

    def __len__(self) -> int:
        return len(self._waiting)

    def take(self, has_room: Callable[[Resources], bool]) -> _PartJob | None:
        if not (self._waiting and has_room(Resources(gpus=0))):
            return None
        request, number = self._request, self._waiting.popleft()
        pickled = _pickled(request.part(self._parts[number], number), self._own_package)
        return _PartJob(self._code, number, pickled, (request.model.name, request.method.name))

    def take_portrait(self) -> None:
        return None

    def record_duration(self, finished: object) -> None:
        """Do nothing. The parts have one size, so their order does not matter."""

    def describe(self, job: _PartJob) -> str:
        return f"part {job.number + 1} of {len(self._parts)}"


class _Parts:
    """The examples of each part. Their outcomes are passed on to the solution as they arrive."""

    def __init__(self, solution: Solution) -> None:
        self._solution, self.rows, self._ended = solution, solution.request.partition(), 0

    def add(self, number: int, outcome: Outcome) -> None:
        self._solution.add(self.rows[number], outcome)
        self._ended += len(self.rows[number])

    def lose(self, number: int, reason: str) -> None:
        self._solution.lose(self.rows[number], reason)
        self._ended += len(self.rows[number])

    def describe(self) -> str:
        return f"{self._ended:,} of {sum(map(len, self.rows)):,} examples"


@dataclass(frozen=True)
class ParallelRunner:
    """Fits the parts of `Request.partition`: on Ray, or in this process if there is one job and no address.

    `plugins` lists the bundles and files that define the model or the method. `forward` is the user's function.
    """

    jobs: int | None
    address: str | None = None
    plugins: Sequence[tuple[PluginBundle, str]] = ()
    forward: object = None

    def __post_init__(self) -> None:
        is_whole = isinstance(self.jobs, Integral) and not isinstance(self.jobs, bool)
        if self.jobs is not None and not (is_whole and (self.jobs >= 1 or self.jobs == ALL_CORES)):
            raise InputError(f"jobs must be a whole number of at least 1, or -1 for all cores, not {self.jobs!r}")

    def __call__(self, solution: Solution) -> None:
        request = solution.request
        if len(request.shared):
            raise InputError(
                "`shared` joins all examples in one fit, so it cannot be combined with `jobs` or `address`"
            )
        if not request.dataset.targets.values.is_cpu:
            raise InputError("`jobs` and `address` use CPUs; move the targets there, or leave both out to use the GPU")
        parts = _Parts(solution)
        with solution.progress(parts.describe):
            if self.jobs == 1 and self.address is None:
                _run_here(request, parts)
            else:
                self._run_on_ray(request, parts)

    def _run_on_ray(self, request: Request, parts: _Parts) -> None:
        own_package = _users_package(self.forward)
        code = _Code(
            _pickled_code(request.model, request.method, own_package), self.plugins, _installed(request.method)
        )
        console, jobs = Console(stderr=True, quiet=not request.progress), None if self.jobs == ALL_CORES else self.jobs
        failures: list[Failure | NotRun] = []
        successes = 0
        with _fit_messages(), connect(self.address) as cluster:
            queue = _PartQueue(request, parts.rows, code, own_package)
            dispatcher = BackgroundDispatcher(cluster, queue, None, jobs, lambda note: say(console, note, "yellow"))
            job: Any
            try:
                while (successes or len(failures) < MAX_INITIAL_FAILURES) and dispatcher.is_running():
                    for job, result in dispatcher.take():
                        if isinstance(result, Success):
                            successes += 1
                            parts.add(job.number, pickle.loads(result.batches["outcome"]))
                        else:
                            failures.append(result)
                            parts.lose(job.number, _reason(result))
            finally:
                for job, result in dispatcher.stop():
                    if isinstance(result, Success):  # whatever stops the fit may have caused the failures
                        parts.add(job.number, pickle.loads(result.batches["outcome"]))
        if not successes:
            error = RunError(f"no part of the fit could be computed: {_reason(failures[0])}")
            if traceback := getattr(failures[0], "traceback", None):
                error.add_note(traceback)
            raise error


def _run_here(request: Request, parts: _Parts) -> None:
    with repeatable("cpu", 1):
        for number, rows in enumerate(parts.rows):
            fit = PartFit(request.model, request.method, request.part(rows, number))
            try:
                fit.run()
            except BaseException:
                parts.add(number, fit.outcome())
                raise
            parts.add(number, fit.outcome(with_covariance=True))


def _reason(result: Failure | NotRun) -> str:
    return result.error if isinstance(result, Failure) else result.reason


@contextmanager
def _fit_messages() -> Iterator[None]:
    """Remove from an error the advice that holds only for sweeps."""
    try:
        yield
    except RunError as error:
        raise RunError(error.reason) from error.__cause__


def _pickled(value: object, own_package: str) -> bytes:
    file = BytesIO()
    with ExitStack() as cleanup:
        Pickler(file, own_package, cleanup).dump(value)
    return file.getvalue()


def _pickled_code(model: Model, method: Method, own_package: str) -> bytes:
    try:
        return _pickled((model, method, torch.get_default_dtype()), own_package)
    except Exception as error:
        raise InputError(
            f"the model or the method cannot be sent to other processes ({type(error).__name__}: {error}); "
            "create what cannot be pickled inside the function, or use one job"
        ) from error


def _users_package(forward: object) -> str:
    """Return the package that defines the function, unless that is an installed library, which workers can import."""
    module = getattr(getattr(forward, "func", forward), "__module__", None) or ""
    file = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    return "" if {"site-packages", "dist-packages"} & set(file.parts) else module.partition(".")[0]


def _installed(method: Method) -> dict[str, str]:
    reader, module = SourceReader(), type(method).__module__
    return reader.digests("methods.fitting.part") | (reader.digests(module) if module.startswith("methods.") else {})
