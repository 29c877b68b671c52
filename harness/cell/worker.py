"""Doing one job, in whatever process it arrives."""

import socket
import time
import traceback
from collections.abc import Iterator, Mapping
from functools import cache, lru_cache
from importlib import import_module
from typing import Any

import pyarrow as pa
import torch

from analysis.schema import CELL_KEY, CELLS, CURVES, EXAMPLES, PORTRAITS
from harness.cell.examples import Same
from harness.cell.measure import measure
from harness.cell.messages import Component, Failure, Job, Refused, Started, Success
from harness.cell.probe import probe
from harness.cell.provenance import cpu_model, versions
from harness.identity.sources import Reader
from methods.catalog import METHODS
from problems.catalog import PROBLEMS
from problems.options import configure
from problems.registry import Registry

_LONGEST_ERROR = 2_000
_LONGEST_TRACEBACK = 10_000


def work_elsewhere(job: Job) -> Iterator[Started | Refused | Success | Failure]:
    """As `work`, in a process that may have another installation than the driver."""
    differing = [file for file, digest in job.recipe.installed.items() if _installed_digest(file) != digest]
    if differing:
        yield Refused(
            f"the worker on {socket.gethostname()} has another version of the code than the driver "
            f"({', '.join(differing[:4])} differs); install the same version on every node, "
            "and do not edit it during a run"
        )
    else:
        yield from work(job)


def work(job: Job) -> Iterator[Started | Success | Failure]:
    try:
        problem = _build(job.recipe.problem, PROBLEMS)
        method = None if job.is_portrait else _build(job.recipe.method, METHODS)
    except (Exception, SystemExit) as error:
        yield _failure(error)
        return
    yield Started()
    try:
        result: Success | Failure = _portrait(job, problem) if job.is_portrait else _cell(job, problem, method)
    except (KeyboardInterrupt, GeneratorExit):
        raise
    except BaseException as error:
        # Ray raises SystemExit in a worker whose node is going away, which is no fault of the cell.
        if _is_ray_exit(error):
            raise
        result = _failure(error)
    yield result


def _is_ray_exit(error: BaseException) -> bool:
    frames = traceback.extract_tb(error.__traceback__)
    return isinstance(error, SystemExit) and any(frame.name == "sigterm_handler" for frame in frames)


@cache
def _installed_digest(key: str) -> str | None:
    file, _, class_name = key.partition(":")
    return Reader().digest(file, class_name)


def _build(component: Component, registry: Registry[Any]) -> Any:
    if component.home is None:
        return registry.create(component.name, component.options)
    parcel, file, attribute = component.home
    return configure(getattr(parcel.load(file), attribute), component.options)


def _cell(job: Job, problem: Any, method: Any) -> Success:
    began = time.perf_counter()
    # A process that reserved no GPU may still see some, which belong to other cells.
    device = "cuda" if job.resources.gpus and torch.cuda.is_available() else "cpu"
    threads = max(1, int(job.resources.cpus or 1))
    columns = job.recipe.columns
    measured = measure(
        problem, method, n=job.n, seed=job.seed, budget=columns["budget"], device=device, threads=threads
    )
    cell = {
        **columns,
        **measured.cell,
        "status": "ok",
        "problem_probe": _probe(Same(problem)),
        "device": device,
        "threads": threads,
        "hardware": torch.cuda.get_device_name() if device == "cuda" else cpu_model(),
        "versions": versions(),
    }
    batches = {
        "cells": _batch(job, {name: [value] for name, value in cell.items()}, CELLS),
        "examples": _batch(job, measured.examples, EXAMPLES),
        "curves": _batch(job, measured.curves, CURVES),
    }
    warning = None
    if job.resources.gpus and device == "cpu":
        warning = f"torch finds no CUDA device on {socket.gethostname()}, so its GPU cells run on the CPU"
    return Success(batches, time.perf_counter() - began, warning)


@lru_cache(maxsize=32)
def _probe(key: Same) -> str | None:
    try:
        return probe(key.problem)
    except Exception:  # at examples or points that the cell itself never met
        return None


def _portrait(job: Job, problem: Any) -> Success:
    table = import_module("harness.cell.portrait").portrait(problem, job.recipe.problem.label)
    (batch,) = table.cast(PORTRAITS).combine_chunks().to_batches()
    return Success({"portraits": batch.serialize().to_pybytes()}, 0.0)


def _batch(job: Job, columns: Mapping[str, Any], schema: pa.Schema) -> bytes:
    count = len(next(iter(columns.values())))
    filled = {**{name: [value] * count for name, value in zip(CELL_KEY, job.key, strict=True)}, **columns}
    arrays = [pa.array(filled.get(field.name, [None] * count), field.type) for field in schema]
    return pa.RecordBatch.from_arrays(arrays, schema=schema).serialize().to_pybytes()


def _failure(error: BaseException) -> Failure:
    def storable(text: str) -> str:
        return text.encode(errors="replace").decode()

    summary = traceback.TracebackException.from_exception(error)
    cause = f"{type(error).__name__}: {summary}".removesuffix(": ")
    if isinstance(error, SystemExit):
        cause = f"SystemExit: the method tried to exit its process with status {error.code}"
    trace = "".join(summary.format())
    return Failure(storable(cause[:_LONGEST_ERROR]), traceback=storable(trace[-_LONGEST_TRACEBACK:]))
