"""Running one job on a Ray worker, in a child process, or in the driver's own process."""

import gc
import os
import socket
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from importlib import import_module
from typing import Any

import pyarrow as pa

from analysis.numerical_faults import COMMON_FAULTS, numerical_faults
from analysis.schema import CELL_KEY, CELLS, CURVES, EXAMPLES, PORTRAITS
from harness.cell import devices
from harness.cell.examples import ProblemKey
from harness.cell.faults import classify, is_ray_exit
from harness.cell.measure import measure
from harness.cell.messages import (
    BadGpu,
    CodeMismatch,
    Component,
    Failure,
    Job,
    NeedsRestart,
    NodeFault,
    Started,
    Success,
)
from harness.cell.output import Copied, Redirected
from harness.cell.probe import probe
from harness.cell.process import keep_freed_memory
from harness.cell.provenance import cpu_model, versions
from harness.identity.sources import SourceReader
from methods.catalog import METHODS
from problems.catalog import PROBLEMS
from problems.measured import with_content
from problems.support.registry import Registry
from problems.support.tracing import Hook, Simulation, tracing

_LONGEST_WAIT_TO_BE_KILLED = 600

Message = Started | Success | Failure | NodeFault


@dataclass
class _GpuUse:
    """The GPU that Ray first gave to this process, and whether a cell has used it."""

    given: str | None = None
    has_computed: bool = False


_this_process = _GpuUse()


def work_on_ray(job: Job) -> Iterator[Message | CodeMismatch | NeedsRestart | BadGpu]:
    """Check the GPU, and run the job. Ray reuses a worker's process, and may give it another GPU each time."""
    if job.resources.gpus:
        # CUDA reads this once per process, and some of its errors last until the process ends.
        gpus = os.environ.get(devices.VISIBLE)
        if _this_process.given not in (None, gpus) or (_this_process.has_computed and devices.trial(0)):
            yield NeedsRestart()
            time.sleep(_LONGEST_WAIT_TO_BE_KILLED)
            os._exit(1)
        _this_process.given = gpus
        if job.needs_working_gpu and (fault := devices.trial(0)):
            yield BadGpu(f"GPU {gpus} of {socket.gethostname()} failed a trial: {fault}")
            return
    yield from work_in_subprocess(job)


def work_in_subprocess(job: Job) -> Iterator[Message | CodeMismatch]:
    """Check that this process has the driver's code, and run the job with its output sent to a file."""
    keep_freed_memory()
    if reason := other_code(job.template.installed):
        yield CodeMismatch(reason)
    else:
        yield from work(job, Redirected)


def other_code(installed: Mapping[str, str]) -> str | None:
    """Describe how this installation differs from one whose files have these digests, if it does."""
    differing = [file for file, digest in installed.items() if _installed_digest(file) != digest]
    if not differing:
        return None
    return (
        f"the worker on {socket.gethostname()} has another version of the code than the driver "
        f"({', '.join(differing[:4])} differs); install the same version on every node, "
        "and do not edit it during a run"
    )


def work(job: Job, capture: type[Redirected | Copied] = Copied) -> Iterator[Message]:
    """Run the job in this process. Yields Started once the code is loaded, and then the result."""
    constructor_calls: list[Simulation] = []
    warnings: list[str] = []
    with ExitStack() as stack:
        try:
            problem = _build(job.template.problem, PROBLEMS, stack)
            if (data := job.template.problem.data) is not None:
                problem = with_content(problem, data.tobytes())
            method = None if job.is_portrait else _build(job.template.method, METHODS, stack, constructor_calls.append)
            device = _device(job, stack, warnings.append)
            output = capture()
        except (Exception, SystemExit) as error:
            if is_ray_exit(error):
                raise
            yield classify(error, is_loading=True)
            return
        yield Started(output.file)
        began = time.perf_counter()
        with output.capturing():
            try:
                result: dict[str, bytes] | Failure | NodeFault
                if job.is_portrait:
                    result = _portrait(job, problem)
                else:
                    result = _cell(job, problem, method, device, constructor_calls, warnings.append)
            except (KeyboardInterrupt, GeneratorExit):
                raise
            except BaseException as error:
                # Ray raises SystemExit in a worker whose node is going away, which is no fault of the cell.
                if is_ray_exit(error):
                    raise
                result = classify(error)
    if isinstance(result, NodeFault):
        yield replace(result, failure=replace(result.failure, output=output.text))
    elif isinstance(result, Failure):
        yield replace(result, output=output.text)
    else:
        yield Success(result, time.perf_counter() - began, warnings, output.text)


def _device(job: Job, stack: ExitStack, warn: Callable[[str], None]) -> str:
    """Return the job's device, and warn if that is not what it asked for."""
    if not job.resources.gpus:
        return "cpu"  # the process may still see GPUs, which belong to other cells
    if fault := devices.trial(job.card):
        warn(f"GPU cells on {socket.gethostname()} run on the CPU: {fault}")
        return "cpu"
    _this_process.has_computed = True
    stack.callback(_free_gpu_memory)
    return f"{devices.KIND}:{job.card}"


def _free_gpu_memory() -> None:
    """Release torch's cached GPU memory, which another cell on the same GPU may need."""
    with suppress(RuntimeError):  # the cell may have left the GPU in an error state
        gc.collect()
        devices.backend().empty_cache()


@cache
def _installed_digest(key: str) -> str | None:
    file, _, class_name = key.partition(":")
    return SourceReader().digest(file, class_name)


def _build(component: Component, registry: Registry[Any], stack: ExitStack, hook: Hook = lambda _: None) -> Any:
    """Construct a problem or a method. `hook` is called with each simulation that runs meanwhile."""
    if component.snapshot:
        # A problem's examples are cached under its class.
        return stack.enter_context(component.snapshot.opened(fresh_copy=registry is METHODS))
    if component.plugin is None:
        cls = registry.find(component.name)
    else:
        bundle, file, attribute = component.plugin
        cls = getattr(bundle.load(file), attribute)
    with tracing(hook):
        return registry.configured(cls, component.options)


def _cell(
    job: Job, problem: Any, method: Any, device: str, constructor_calls: list[Simulation], warn: Callable[[str], None]
) -> dict[str, bytes]:
    threads = max(1, int(job.resources.cpus or 1))
    columns = job.template.columns
    measured = measure(
        problem,
        method,
        n=job.n,
        seed=job.seed,
        budget=columns["budget"],
        refinement=columns["refinement"],
        device=device,
        threads=threads,
        constructor_calls=constructor_calls,
    )
    for fault, _ in numerical_faults(measured.cell):
        warn(f"In some cells of {job.template.problem.label}, over {COMMON_FAULTS:.0%} {fault}.")
    cell = {
        **columns,
        **measured.cell,
        "status": "ok",
        "problem_probe": _probe(ProblemKey(problem)),
        "device": device.partition(":")[0],
        "threads": threads,
        "hardware": cpu_model() if device == "cpu" else devices.backend().get_device_name(job.card),
        "versions": versions(),
    }
    return {
        "cells": _batch(job, {name: [value] for name, value in cell.items()}, CELLS),
        "examples": _batch(job, measured.examples, EXAMPLES),
        "curves": _batch(job, measured.curves, CURVES),
    }


@lru_cache(maxsize=32)
def _probe(key: ProblemKey) -> str | None:
    try:
        return probe(key.problem)
    except Exception:  # at examples or points that the cell itself never met
        return None


def _portrait(job: Job, problem: Any) -> dict[str, bytes]:
    table = import_module("harness.cell.portrait").portrait(problem, job.template.problem.label)
    (batch,) = table.cast(PORTRAITS).combine_chunks().to_batches()
    return {"portraits": batch.serialize().to_pybytes()}


def _batch(job: Job, columns: Mapping[str, Any], schema: pa.Schema) -> bytes:
    count = len(next(iter(columns.values())))
    filled = {**{name: [value] * count for name, value in zip(CELL_KEY, job.key, strict=True)}, **columns}
    arrays = [pa.array(filled.get(field.name, [None] * count), field.type) for field in schema]
    return pa.RecordBatch.from_arrays(arrays, schema=schema).serialize().to_pybytes()
