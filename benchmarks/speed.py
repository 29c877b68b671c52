"""Ours beside a peer or a baseline, one thread each, and how time and memory grow with N. Prints Markdown.

    python benchmarks/speed.py [--only ROW]...

Run it on an idle Linux machine. All of it takes about seven minutes.
"""

import os

# The libraries read these as they are imported, and so do the processes that we start.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", NUMBA_NUM_THREADS="1")

import argparse
import platform
import sys
import time
import traceback
from collections.abc import Iterable, Sequence
from importlib.metadata import version

import speed_fits
import speed_growth
import speed_peers

import methods
import problems
from harness.cell.measure import measure
from harness.cell.provenance import cpu_model

PEERS = speed_fits.PEERS | speed_peers.PEERS
"""These rows compare us with other people's libraries."""
BASELINES = speed_peers.BASELINES | speed_fits.BASELINES
"""These compare us with slower code of our own."""
ROWS = (*PEERS, *BASELINES, "growth", "memory", "many-fits")


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Each row appears as soon as it is measured."""
    print(f"\n| {' | '.join(headings)} |\n|{'---|' * len(headings)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.{2 if seconds < 10 else 1}f} s"


def comparison_row(row: speed_peers.Comparison) -> list[str]:
    ratio = row.peer_seconds / row.our_seconds
    times = [duration(row.our_seconds), duration(row.peer_seconds)]
    return [row.work, row.peer, *times, f"{ratio:.{1 if ratio < 100 else 0}f}", row.note]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", action="append", choices=ROWS, metavar="ROW", help=", ".join(ROWS))
    chosen = parser.parse_args().only or ROWS

    packages = ", ".join(f"{name} {version(name)}" for name in ("torch", "numba", "scipy", "phiflow", "ray"))
    print(f"{cpu_model()}, {len(os.sched_getaffinity(0))} cores, load {os.getloadavg()[0]:.1f} before.")
    print(f"Python {platform.python_version()}, {packages}. One thread each, wall-clock time.")
    began = time.perf_counter()
    # The first cell tunes the allocator for the process. This way all rows get that, peers included.
    measure(problems.get("robotic-arm"), methods.get("bfgs"), n=1, seed=0)

    for kind, comparisons in (("Peer", PEERS), ("Baseline", BASELINES)):
        if compared := [make for name, make in comparisons.items() if name in chosen]:
            headings = ["Work", kind, "Ours", f"{kind}'s", "Ratio", "Notes"]
            print_table(headings, (comparison_row(row) for make in compared for row in make()))
    if "growth" in chosen:
        headings = ["Work", *(f"N={n:,}" for n in speed_growth.SIZES), "Ratio", "Ratio of calls", "Runs"]
        rows = (
            [
                row.work,
                *map(duration, row.seconds),
                f"{row.seconds[1] / row.seconds[0]:.1f}",
                f"{row.calls[1] / row.calls[0]:.1f}",
                str(row.runs),
            ]
            for row in speed_growth.time_growth()
        )
        print_table(headings, rows)
    if "memory" in chosen:
        headings = [
            "Peak memory of loss and gradient",
            "Chunk",
            *(f"N={n:,}" for n in speed_growth.MEMORY_SIZES),
        ]
        rows = (
            [name, str(problems.get(name).chunk_size), *(f"{peak / 1e6:.0f} MB" for peak in peaks)]
            for name, peaks in speed_growth.memory_growth()
        )
        print_table(headings, rows)
    if "many-fits" in chosen:
        headings = ["Noisy peaks", *(f"N={n:,}" for n in speed_growth.FIT_SIZES), "Peak memory of the process"]
        rows = (
            [name, *map(duration, seconds), f"{peak / 1e6:.0f} MB"] for name, seconds, peak in speed_growth.fit_growth()
        )
        print_table(headings, rows)
    print(f"\nMeasured in {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    try:
        main()
    except (Exception, KeyboardInterrupt):
        # After an exception, the threads of phiml.math.minimize would keep the interpreter from ending.
        traceback.print_exc()
        sys.stdout.flush()
        os._exit(1)
