"""Printing the plan for `--dry-run`."""

from rich.console import Console

from harness.display import count, print_table, say
from harness.planning.plan import Pairing
from harness.planning.resume import Work


def print_plan(console: Console, work: Work, has_gpus: bool | None) -> None:
    """Print a row for each pairing. `has_gpus` is None for a cluster, which a dry run does not contact."""
    rows, gaining = [], 0
    for pairing, keys in work.to_compute:
        pair = pairing.asked
        grid = ",".join(map(str, pair.sizes)), len(pair.seeds), len(pair.sizes) * len(pair.seeds)
        rows.append((pair.problem.label, pair.method.label, *grid, len(keys), _device_text(pairing, has_gpus)))
        flexible_sizes = {n for n in pair.sizes if pairing.request(n).gpus is None}
        gaining += sum(key[2] in flexible_sizes for key in keys)
    print_table(console, ("problem", "method", "sizes", "seeds", "cells", "to compute", "runs on"), rows)
    if gaining and has_gpus is None:
        say(console, f"If the cluster has no usable GPU, the {count(gaining)} that would gain from one run on CPUs.")
    elif gaining and not has_gpus:
        say(console, f"There is no usable GPU here; {count(gaining)} would gain from one.")


def _device_text(pairing: Pairing, has_gpus: bool | None) -> str:
    sizes, asked = pairing.asked.sizes, pairing.asked.resources.gpus
    if asked:
        return f"{asked:g} GPU, as asked"
    on_gpu = [n for n in sizes if pairing.request(n).gpus is None and has_gpus is not False]
    if not on_gpu:
        return "CPU"
    return "GPU" if len(on_gpu) == len(sizes) else f"CPU; GPU from N={min(on_gpu)}"
