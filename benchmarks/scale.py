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
class Cost:
    seconds: float
    cpu_seconds: list[float]
    megabytes: list[float]
    """Both are samples of the command's own process, without Ray's."""
    parts: list[int]


def timed(folder: Path, *arguments: str) -> Cost:
    began = time.perf_counter()
    cpu, memory, parts = [], [], []
    with tempfile.TemporaryFile("w+") as log:
        command = [str(Path(sys.executable).with_name("jpobench")), *arguments]
        process = psutil.Popen(command, cwd=folder, stdout=log, stderr=subprocess.STDOUT)
        while process.poll() is None:
            cpu.append(sum(process.cpu_times()[:2]))
            memory.append(process.memory_info().rss / 1e6)
            parts.append(len(os.listdir(cells)) if (cells := folder / "out/cells").exists() else 0)
            time.sleep(0.1)
        if process.returncode:
            log.seek(0)
            raise SystemExit(log.read())
    return Cost(time.perf_counter() - began, cpu, memory, parts)


def bare_seconds(repeats: int = 200) -> float:
    """The same cell with no harness around it: examples, method and scoring."""
    from harness.measure import measure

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
    early, late = (
        next(i for i, n in enumerate(run.parts) if n >= share * run.parts[-1]) for share in (0.1, 0.9)
    )
    return {
        "run, s": run.seconds,
        "run with start-up and the cells' own work, ms per cell": 1000 * run.seconds / cells,
        "driver's CPU time, ms per cell": 1000
        * (run.cpu_seconds[late] - run.cpu_seconds[early])
        / (0.8 * cells),
        "driver's memory at 10% of the sweep, MB": run.megabytes[early],
        "driver's memory at 90% of the sweep, MB": run.megabytes[late],
        "resume with nothing to do, s": resume.seconds,
        "  of which CPU time, s": resume.cpu_seconds[-1],
        "status, s": status.seconds,
        "report, s": report.seconds,
        "  of which CPU time, s ": report.cpu_seconds[-1],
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
