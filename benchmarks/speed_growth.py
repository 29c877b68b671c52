"""How the methods' time and the simulators' memory grow with the number of examples."""

import multiprocessing
import re
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

import torch
from speed_fits import fit, peaks
from speed_peers import timed

import methods
import problems
from harness.cell.measure import measure
from methods.machinery.objective import Objective

SIZES = (256, 2560)
MEMORY_SIZES = (16, 256, 2560)
FIT_SIZES = (10_000, 100_000)


@dataclass(frozen=True)
class Growth:
    work: str
    seconds: list[float]
    calls: list[int]
    runs: int


def time_growth() -> Iterator[Growth]:
    """The median fit time at each of SIZES, as the harness measures it."""
    jpo = methods.get("jpo", iterations=5, learning_rate=1e-3, refine=False)
    for name in ("wave-packet", "ks"):
        for label, method, runs in (("5 JPO steps", jpo, 3), ("bfgs", methods.get("bfgs"), 1)):
            cells = [[measure(problems.get(name), method, n=n, seed=0).cell for _ in range(runs)] for n in SIZES]
            seconds = [median(cell["fit_seconds"] for cell in repeats) for repeats in cells]
            yield Growth(f"{label} on {name}", seconds, [repeats[0]["forward_calls"] for repeats in cells], runs)


def memory_growth() -> Iterator[tuple[str, list[int]]]:
    """The bytes that one loss and gradient add at their peak, for each of MEMORY_SIZES."""
    for name in ("wave-packet", "ks", "fluid"):
        # A fresh process, because memory that this one has freed would be used again unseen.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield name, pool.submit(_peaks, name).result()


def fit_growth() -> Iterator[tuple[str, list[float], int]]:
    """The seconds of `methods.solve` for each of FIT_SIZES, and the bytes that its process took in all."""
    for method in ("gauss-newton", "auto"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield method, *pool.submit(_fits, method).result()


def _fits(method: str) -> tuple[list[float], int]:
    seconds = [timed(partial(fit, method, *peaks(n)))[0] for n in (8, *FIT_SIZES)]
    return seconds[1:], _peak_bytes()


def _peaks(name: str) -> list[int]:
    problem = problems.get(name)
    examples = problem.sample(4, seed=0)
    assert examples.truth is not None
    objective = Objective(problem, examples.context, examples.target)
    objective.evaluate(examples.truth[:1], torch.tensor([0]), "gradient")
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before, peaks = _peak_bytes(), []
    for n in MEMORY_SIZES:
        # The same few examples over and over, so that the data's own size stays out of the figure.
        index = torch.arange(n) % len(examples)
        objective.evaluate(examples.truth[index], index, "gradient")
        peaks.append(_peak_bytes() - before)
    return peaks


def _peak_bytes() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[0])
