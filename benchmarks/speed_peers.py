"""The comparisons of speed.py. Each also shows that both sides did the same work."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
import scipy.optimize
import torch
from torch import Tensor, nn

import problems
from methods import Task
from methods.bfgs import BFGS
from methods.jpo import JPO
from methods.machinery.objective import Objective
from methods.networks.features import Features
from problems.base import Examples, Problem
from problems.support.options import options_of

SCIPY_SAMPLE = 24
SWEEP = "--problems wave-packet,ks --methods jpo --sizes 16,32 --seeds 10 --set jpo.iterations=400"
EMPTY_SWEEP = "--problems wave-packet,ks --methods jpo --sizes 2 --seeds 1 --set jpo.iterations=1"


@dataclass(frozen=True)
class Comparison:
    work: str
    peer: str
    our_seconds: float
    peer_seconds: float
    note: str


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def in_turns(
    ours: Callable[[], Any], peer: Callable[[], Any], rounds: int, ours_per_round: int = 1
) -> list[tuple[float, Any]]:
    """Each side's median seconds and last result. Taking turns gives both the same drift of the machine."""
    runs: tuple[list[Any], list[Any]] = [], []
    for _ in range(rounds):
        runs[0].extend(timed(ours) for _ in range(ours_per_round))
        runs[1].append(timed(peer))
    return [(median(seconds for seconds, _ in side), side[-1][1]) for side in runs]


def _loss_and_gradient(problem: Problem, examples: Examples, x: Tensor) -> Tensor:
    """The gradient, with the whole batch in one call: chunks would only add to a peer's dispatch."""
    x = x.detach().requires_grad_()
    loss = problem.loss(problem.forward(x, examples.context), examples.target)
    return torch.autograd.grad(loss.sum(), x)[0]


def _engines(name: str, engine: str, n: int, rounds: int) -> Comparison:
    fast, slow = problems.get(name), problems.get(name, engine=engine)
    examples = fast.sample(n, seed=0)
    x, objective = Task(fast, examples).start, Objective(fast, examples.context, examples.target)
    objective.evaluate(x, extra="gradient")
    one_step = {"duration": options_of(slow)["dt"]} if "dt" in options_of(slow) else {}
    _loss_and_gradient(problems.get(name, engine=engine, **one_step), examples, x)
    (our_seconds, ours), (peer_seconds, theirs) = in_turns(
        lambda: objective.evaluate(x, extra="gradient").extra,
        lambda: _loss_and_gradient(slow, examples, x),
        rounds,
        ours_per_round=5,
    )
    gap = ((ours - theirs).norm(dim=1) / theirs.norm(dim=1)).median()
    note = f"medians of {5 * rounds} and {rounds} runs; the median example's gradients differ by {gap:.0e}"
    return Comparison(f"{name}, loss and gradient, N={n}", f"the `{engine}` engine", our_seconds, peer_seconds, note)


def fluid() -> Iterator[Comparison]:
    yield _engines("fluid", "phiflow", n=16, rounds=1)


def ks() -> Iterator[Comparison]:
    yield _engines("ks", "torch", n=4, rounds=15)
    yield _engines("ks", "torch", n=256, rounds=7)


def hard() -> Iterator[Comparison]:
    for name in ("thin-film", "seismic", "lorenz96"):
        yield _engines(name, "torch", n=256, rounds=15)


def _our_bfgs(problem: Problem, examples: Examples) -> Task:
    task = Task(problem, examples)
    BFGS().solve(task)
    return task


def _same_ends(task: Task, losses: np.ndarray) -> str:
    same = np.isclose(task.best_loss[: len(losses)].numpy(), losses, rtol=1e-6, atol=1e-9)
    return f"{same.sum()} of {len(losses)} end at the same loss"


def bfgs_ks() -> Iterator[Comparison]:
    problem, plain = problems.get("ks"), problems.get("ks", engine="torch")
    examples = problem.sample(256, seed=0)
    objective, start = Objective(plain, examples.context, examples.target), Task(problem, examples).start[0]

    def loss_and_gradient(x: np.ndarray, example: int) -> tuple[float, np.ndarray]:
        loss, gradient = objective.evaluate(torch.tensor(x)[None], torch.tensor([example]), "gradient")
        return loss.item(), gradient[0].numpy()

    def loop() -> list[Any]:
        minimize = partial(scipy.optimize.minimize, loss_and_gradient, start.numpy(), jac=True, method="BFGS")
        return [minimize(args=(example,)) for example in range(SCIPY_SAMPLE)]

    loss_and_gradient(start.numpy(), 0)
    ours = partial(_our_bfgs, problem, examples)
    (our_seconds, task), (peer_seconds, results) = in_turns(ours, loop, rounds=1, ours_per_round=3)
    note = (
        f"median of 3; **the peer ran once, on {SCIPY_SAMPLE} examples, and is scaled to 256**; "
        f"{task.calls / task.n:.0f} and {np.mean([each.nfev for each in results]):.0f} calls per example; "
        f"{_same_ends(task, np.array([result.fun for result in results]))}"
    )
    peer = "SciPy in a loop, on the `torch` engine"
    yield Comparison("bfgs on ks, N=256", peer, our_seconds, peer_seconds * 256 / SCIPY_SAMPLE, note)


def bfgs_wave_packet() -> Iterator[Comparison]:
    from phiml import math
    from phiml.backend.torch import TORCH

    problem = problems.get("wave-packet")
    examples = problem.sample(256, seed=0)
    batch = math.batch("example")

    def loss(x: Any) -> Any:
        output = problem.forward(x.native(batch)[:, None], examples.context)
        return math.wrap(problem.loss(output, examples.target), batch)

    def minimize() -> np.ndarray:
        with TORCH, math.precision(64):
            start = math.tensor(Task(problem, examples).start[:, 0], batch)
            # SciPy's default tolerance. Ending in precision loss is normal, and phiml would raise for it.
            solve = math.Solve("BFGS", 0, 1e-5, x0=start, suppress=[math.Diverged, math.NotConverged])
            return loss(math.minimize(loss, solve)).numpy(batch)

    ours = partial(_our_bfgs, problem, examples)
    (our_seconds, task), (peer_seconds, losses) = in_turns(ours, minimize, rounds=1, ours_per_round=5)
    note = f"median of 5; the peer ran once, with its thread per example; {_same_ends(task, losses)}"
    yield Comparison("bfgs on wave-packet, N=256", "`phiml.math.minimize`", our_seconds, peer_seconds, note)


class _PlainNetwork(nn.Module):
    """G2S as one would first write it."""

    def __init__(self, features: Features, blocks: tuple[int, ...], hidden: tuple[int, ...], outputs: int) -> None:
        super().__init__()
        self.layers = nn.Sequential()
        for before, after in pairwise([features.channels, *blocks]):
            block = nn.Conv1d(before, after, 3, padding=1), nn.BatchNorm1d(after), nn.ReLU(), nn.MaxPool1d(2)
            self.layers.extend(block)
        self.layers.append(nn.Flatten())
        for before, after in pairwise([blocks[-1] * (features.grid[0] >> len(blocks)), *hidden]):
            self.layers.extend([nn.Linear(before, after), nn.ReLU(), nn.BatchNorm1d(after)])
        self.layers.append(nn.Linear(hidden[-1], outputs))

    def forward(self, fields: Tensor, scalars: Tensor) -> Tensor:
        return self.layers(fields[:, :, 0].contiguous())


class _PlainJPO(JPO):
    def to_scalars(self, features: Features, outputs: int, extra_scalars: int = 0) -> nn.Module:
        assert self.blocks and self.hidden
        return _PlainNetwork(features, self.blocks, self.hidden, outputs)


def jpo_step() -> Iterator[Comparison]:
    problem = problems.get("wave-packet")
    examples = problem.sample(128, seed=0)
    ours = JPO(iterations=50, learning_rate=1e-3, standardize=False, blocks=(16,) * 5, hidden=(64, 32))
    plain = _PlainJPO(**options_of(ours))

    def train(method: JPO) -> int:
        task = Task(problem, examples)
        method.solve(task)
        return sum(weight.numel() for weight in task.network.module.parameters())  # type: ignore[union-attr]

    for method in (ours, plain):
        train(replace(method, iterations=2))
    (our_seconds, weights), (peer_seconds, peer_weights) = in_turns(partial(train, ours), partial(train, plain), 5)
    note = f"medians of 5 x 50 steps, with simulator and Adam; {weights:,} and {peer_weights:,} weights"
    yield Comparison(
        "a JPO step on wave-packet, N=128",
        "plain `Conv1d` layers",
        our_seconds / 50,
        peer_seconds / 50,
        note,
    )


def _sweep(grid: str, cores: list[int]) -> tuple[float, pd.Series]:
    """The seconds of the whole command and its losses: `--serial` on one core, otherwise through Ray."""
    mode = ["--serial"] if len(cores) == 1 else []
    environment = {name: value for name, value in os.environ.items() if name != "RAY_ADDRESS"}
    allowed = os.sched_getaffinity(0)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", "from harness.cli import main; main()", "run", *grid.split(), *mode]
        run = partial(subprocess.run, env=environment | {"CUDA_VISIBLE_DEVICES": ""}, capture_output=True, text=True)
        os.sched_setaffinity(0, cores)
        try:
            seconds, result = timed(lambda: run([*command, "--out", folder]))
        finally:
            os.sched_setaffinity(0, allowed)
        if result.returncode:
            raise RuntimeError(f"the sweep failed:\n{result.stdout}{result.stderr}")
        examples = pd.read_parquet(Path(folder, "examples"))
    return seconds, examples.set_index(["problem", "method", "n", "seed", "example"]).loss.sort_index()


def sweep() -> Iterator[Comparison]:
    cores = sorted(os.sched_getaffinity(0))[:2]
    if len(cores) < 2:
        print("The sweep needs two cores, and is left out.", file=sys.stderr)
        return
    _sweep(EMPTY_SWEEP, cores[:1])  # fills numba's cache
    (our_start, _), (peer_start, _) = _sweep(EMPTY_SWEEP, cores), _sweep(EMPTY_SWEEP, cores[:1])
    (our_seconds, losses), (peer_seconds, serial_losses) = _sweep(SWEEP, cores), _sweep(SWEEP, cores[:1])
    note = (
        f"one run of each whole command; a sweep of two trivial cells takes {our_start:.1f} s and "
        f"{peer_start:.1f} s, and net of that the ratio is "
        f"{(peer_seconds - peer_start) / (our_seconds - our_start):.2f}; "
        f"the losses {'are identical' if losses.equals(serial_losses) else '**differ**'}"
    )
    work = f"a sweep of {len(losses.index.droplevel('example').unique())} cells on 2 cores"
    yield Comparison(work, "`--serial` on one", our_seconds, peer_seconds, note)


PEERS = {"bfgs-ks": bfgs_ks, "bfgs-wave-packet": bfgs_wave_packet, "jpo-step": jpo_step}
BASELINES = {"fluid": fluid, "ks": ks, "hard": hard, "sweep": sweep}
