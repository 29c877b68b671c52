"""The time and memory of large fits: with a shared parameter, on several cores, and of a million voxels.

    python benchmarks/fit_scaling.py shared [--sizes 1000,10000,100000]
    python benchmarks/fit_scaling.py jobs [--jobs 2] [--curves 96]
    python benchmarks/fit_scaling.py volume [--jobs 2] [--sides 50,100]
    python benchmarks/fit_scaling.py clean --against OTHER/.venv/bin/python

Each fit has a process of its own, and one thread for each job. `shared` and `clean` report process time. `jobs` and
`volume` report wall-clock time, which includes the start of Ray, so they need an idle Linux machine. `clean` times
plain calls of `methods.solve` here and in another checkout, and gives medians over draws of the data.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", NUMBA_NUM_THREADS="1")

import argparse
import multiprocessing
import resource
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import psutil
import torch
from scipy.integrate import solve_ivp

import methods

TIMES = np.linspace(0, 5, 32)
BOUNDS = [(0, 10), (0, 2)]


def decay(x: torch.Tensor) -> torch.Tensor:
    return x[:, :1] * torch.exp(-x[:, 1:] * torch.from_numpy(TIMES))


def numpy_decay(x: np.ndarray) -> np.ndarray:
    return x[:, :1] * np.exp(-x[:, 1:] * TIMES)


MODELS = {"torch": decay, "NumPy": numpy_decay}


def decays(n: int, rates: tuple[float, float], seed: int = 100) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    truth = rng.uniform([2, rates[0]], [8, rates[1]], (n, 2))
    return truth, numpy_decay(truth) + rng.normal(0, 0.05, (n, len(TIMES)))


def oscillator(p: np.ndarray) -> np.ndarray:
    """Integrate one van der Pol oscillator."""

    def slopes(_: float, y: np.ndarray) -> list[float]:
        return [y[1], p[0] * (1 - y[0] ** 2) * y[1] - p[1] * y[0]]

    return solve_ivp(slopes, (0, 5), [2, 0], t_eval=TIMES, rtol=1e-8, atol=1e-10).y[0]


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def shared(n: int) -> str:
    methods.solve(decay, decays(8, (0.7, 0.7))[1], BOUNDS, shared=[1])
    memory, (_, curves), began = peak_megabytes(), decays(n, (0.7, 0.7)), time.process_time()
    result = methods.solve(decay, curves, BOUNDS, shared=[1], progress=False)
    rate = f"{result.x[0, 1]:.6f} ± {result.stderr[0, 1]:.6f}"
    cost = f"{time.process_time() - began:.1f} s | {peak_megabytes() - memory:.0f} MB"
    return f"| {n:,} | {cost} | {result.calls / n:.0f} | {result.success.mean():.1%} | {rate} |"


def costly(n: int, jobs: int | None) -> tuple[float, np.ndarray]:
    import jpobench

    rng = np.random.default_rng(100)
    curves = np.array([oscillator(p) for p in rng.uniform(0.8, 1.6, (n, 2))]) + rng.normal(0, 0.05, (n, len(TIMES)))
    began = time.perf_counter()
    result = jpobench.solve(oscillator, curves, [(0.2, 3), (0.5, 2)], budget=300, jobs=jobs, progress=False)
    return time.perf_counter() - began, result.x


def volume(side: int, jobs: int) -> str:
    import jpobench

    jpobench.solve(decay, decays(8, (0.3, 1.5))[1], BOUNDS, jobs=1)
    memory, worker, done = peak_megabytes(), [0.0], threading.Event()
    voxels, rates = np.empty((side, side, side, len(TIMES)), np.float32), np.empty((side, side, side), np.float32)
    for plane in range(side):
        truth, curves = decays(side**2, (0.3, 1.5), 100 + plane)
        voxels[plane], rates[plane] = curves.reshape(side, side, -1), truth[:, 1].reshape(side, side)

    def watch() -> None:
        while not done.wait(1):
            for child in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    worker[0] = max(worker[0], child.memory_info().rss / 2**20)

    threading.Thread(target=watch, daemon=True).start()
    began = time.perf_counter()
    result = jpobench.solve(decay, voxels, BOUNDS, batch_ndim=3, jobs=jobs, progress=False)
    right = result.success & (np.abs(result.x[..., 1] - rates) < 6 * result.stderr[..., 1])
    seconds = time.perf_counter() - began
    done.set()
    sizes = f"{voxels.nbytes / 2**20:.0f} MB | {peak_megabytes() - memory:.0f} MB | {worker[0]:.0f} MB"
    return f"| {side**3:,} | {seconds:.0f} s | {sizes} | {right.mean():.3%} |"


def time_clean_calls() -> None:
    """Answer each line of standard input, which names a fit, with its process time and its calls per curve."""
    for line in sys.stdin:
        method, model, n, seed = line.split()
        curves, began = decays(int(n), (0.3, 1.5), int(seed))[1], time.process_time()
        result = methods.solve(MODELS[model], curves, BOUNDS, method=method, progress=False)
        print(time.process_time() - began, result.calls / int(n), flush=True)


def clean(other_python: str) -> None:
    """Let two versions take turns at the same fits, so that both meet the same changes in the machine's speed."""

    def timed(process: subprocess.Popen, *fit: object) -> list[float]:
        print(*fit, file=process.stdin, flush=True)
        return [float(each) for each in process.stdout.readline().split()]

    print("| Method | Model | Curves | Time | The other's | Ratio | Calls each | The other's |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen([sys.executable, __file__, "serve"], **pipes) as ours,
        subprocess.Popen([other_python, __file__, "serve"], **pipes) as theirs,
    ):
        for method, model, (n, draws) in product(("auto", "gauss-newton"), MODELS, ((3, 41), (100, 41), (10_000, 9))):
            runs = np.array([[timed(p, method, model, n, 100 + k) for p in (ours, theirs)] for k in range(draws)])
            (seconds, calls), (other_seconds, other_calls) = np.median(runs, 0)
            times = f"{1e3 * seconds:.0f} ms | {1e3 * other_seconds:.0f} ms"
            ratio, counts = np.median(runs[:, 0, 0] / runs[:, 1, 0]), f"{calls:.0f} | {other_calls:.0f}"
            print(f"| {method} | {model} | {n:,} | {times} | {ratio:.2f} | {counts} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=("shared", "jobs", "volume", "clean", "serve"))
    parser.add_argument("--against", default=sys.executable)
    parser.add_argument("--sizes", default="1000,10000,100000")
    parser.add_argument("--sides", default="50,100")
    parser.add_argument("--curves", type=int, default=96)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    if arguments.what == "shared":
        print("| Curves | Time | Memory | Calls each | Successes | Rate (truly 0.7) |\n|--:|--:|--:|--:|--:|---|")
        for n in arguments.sizes.split(","):
            print(in_new_process(shared, int(n)), flush=True)
    elif arguments.what == "jobs":
        runs = {jobs: in_new_process(costly, arguments.curves, jobs) for jobs in (None, 1, arguments.jobs)}
        print("| `jobs` | Time | Speed-up over one job | Largest difference from one job |\n|---|--:|--:|--:|")
        for jobs, (seconds, x) in runs.items():
            print(f"| {jobs} | {seconds:.0f} s | {runs[1][0] / seconds:.2f} | {np.abs(x - runs[1][1]).max():.1g} |")
    elif arguments.what == "volume":
        print("| Voxels | Time | Targets | Caller's memory, with the targets | Largest worker | Right |")
        print("|--:|--:|--:|--:|--:|--:|")
        for side in arguments.sides.split(","):
            print(in_new_process(volume, int(side), arguments.jobs), flush=True)
    elif arguments.what == "clean":
        clean(arguments.against)
    else:
        time_clean_calls()


if __name__ == "__main__":
    main()
