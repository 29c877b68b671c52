"""What the harness itself costs, on sweeps of trivial cells: `python benchmarks/scale.py [CELLS ...]`.

This file is also the plug-in that supplies those cells.
"""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import psutil
from torch import Tensor

from methods import Method, Task
from problems import Context, Parameter, Problem

SIZES = (1, 2, 3, 4, 5)
METHODS = ("bfgs", "other")
"""Labels of the one trivial method. The first makes the report's baseline."""


@dataclass(frozen=True)
class Identity(Problem):
    name = "identity"
    parameters = (Parameter("a", 0, 1),)

    def forward(self, x: Tensor, context: Context) -> Tensor:
        return x * 1


@dataclass(frozen=True)
class Stay(Method):
    name = "stay"

    def solve(self, task: Task) -> Tensor:
        return task.start


@dataclass(frozen=True)
class Sample:
    """Of the command's own process, without Ray's."""

    seconds: float
    cpu_seconds: float
    megabytes: float
    parts: int


def timed(folder: Path, *arguments: str) -> list[Sample]:
    began, samples, cells = time.perf_counter(), [], folder / "out/cells"
    with tempfile.TemporaryFile("w+") as log:
        command = [str(Path(sys.executable).with_name("jpobench")), *arguments]
        process = psutil.Popen(command, cwd=folder, stdout=log, stderr=subprocess.STDOUT)
        while process.poll() is None:
            time.sleep(0.1)
            cpu, memory = sum(process.cpu_times()[:2]), process.memory_info().rss / 1e6
            parts = len(os.listdir(cells)) if cells.exists() else 0
            samples.append(Sample(time.perf_counter() - began, cpu, memory, parts))
        if process.returncode:
            log.seek(0)
            raise SystemExit(log.read())
    return samples


def bare_seconds(repeats: int = 200) -> float:
    """The same cell with no harness around it: examples, method and scoring."""
    from harness.cell.measure import measure

    measure(Identity(), Stay(), n=1, seed=0)
    began = time.perf_counter()
    for index in range(repeats):
        measure(Identity(), Stay(), n=SIZES[index % len(SIZES)], seed=index)
    return (time.perf_counter() - began) / repeats


def measure_sweep(cells: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        methods = ", ".join(f"{label}: {{name: stay}}" for label in METHODS)
        (folder / "sweep.yaml").write_text(
            f"sizes: {list(SIZES)}\nseeds: {cells // len(SIZES) // len(METHODS)}\n"
            f"problems: identity\nmethods: {{{methods}}}\n"
        )
        command = ("run", "sweep.yaml", "--plugin", str(Path(__file__).resolve()), "--out", "out")
        run, resume = timed(folder, *command), timed(folder, *command)
        status, report = timed(folder, "status", "out"), timed(folder, "report", "out")
    early, late = (next(s for s in run if s.parts >= share * run[-1].parts) for share in (0.1, 0.9))
    per_cell = 1000 * run[-1].parts / (cells * max(1, late.parts - early.parts))
    return {
        "run, s": run[-1].seconds,
        "wall clock with the cells' own work, ms per cell": (late.seconds - early.seconds) * per_cell,
        "driver's CPU time, ms per cell": (late.cpu_seconds - early.cpu_seconds) * per_cell,
        "driver's memory at 10% of the sweep, MB": early.megabytes,
        "driver's memory at 90% of the sweep, MB": late.megabytes,
        "resume with nothing to do, s": resume[-1].seconds,
        "status, s": status[-1].seconds,
        "report, s": report[-1].seconds,
    }


def main() -> None:
    counts = [int(word) for word in sys.argv[1:]] or [1_000, 10_000]
    print(f"A cell's own work takes {1000 * bare_seconds():.1f} ms on one core; there are {os.cpu_count()}.")
    columns = [measure_sweep(cells) for cells in counts]
    print(f"{'cells':56}", *(f"{cells:9,}" for cells in counts))
    for row in columns[0]:
        print(f"{row:56}", *(f"{column[row]:9.1f}" for column in columns))


if __name__ == "__main__":
    main()
