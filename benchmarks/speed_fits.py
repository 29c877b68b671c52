"""Many easy fits, and a few with many parameters: `gauss-newton` and `auto` beside their peers."""

import os
import sys
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.optimize
import torch
from speed_peers import Comparison, in_turns

import methods
import problems
from harness.cell.measure import measure

TIMES = np.linspace(0, 1, 64)
BOUNDS = [(0.5, 4), (0, 1), (0.02, 0.3), (-0.5, 1)]
CURVES = 10_000


def _peak(exp: Callable[[Any], Any], t: Any, height: Any, centre: Any, width: Any, level: Any) -> Any:
    return height * exp(-0.5 * ((t - centre) / width) ** 2) + level


def peaks(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Noisy curves, and starts within a tenth of the truth."""
    rng = np.random.default_rng(100)
    truth = rng.uniform([1, 0.3, 0.05, 0], [3, 0.7, 0.15, 0.5], (n, 4))
    curves = _peak(np.exp, TIMES, *truth.T[:, :, None]) + 0.05 * rng.normal(size=(n, len(TIMES)))
    return curves, truth * rng.uniform(0.9, 1.1, truth.shape)


def fit(method: str, curves: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The whole of `methods.solve`, with its verdicts."""
    t = torch.from_numpy(TIMES)

    def forward(x: torch.Tensor) -> torch.Tensor:
        return _peak(torch.exp, t, *x[:, :, None].unbind(1))

    return methods.solve(forward, curves, BOUNDS, start=starts, method=method, progress=False).x


def _curve_fit(curves: np.ndarray, starts: np.ndarray) -> np.ndarray:
    model = partial(_peak, np.exp)
    return np.array([scipy.optimize.curve_fit(model, TIMES, *given)[0] for given in zip(curves, starts, strict=True)])


def _optimistix() -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    import jax
    import optimistix

    jax.config.update("jax_enable_x64", True)

    def one(curve: Any, start: Any) -> Any:
        solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
        return optimistix.least_squares(
            lambda x, y: _peak(jax.numpy.exp, TIMES, *x) - y, solver, start, curve, throw=False
        ).value

    compiled = jax.jit(jax.vmap(one))
    return lambda curves, starts: np.asarray(compiled(curves, starts))


def easy() -> Iterator[Comparison]:
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])  # JAX has no dependable setting for one thread
    curves, starts = peaks(CURVES)
    rows = [("auto", "a loop over SciPy's `curve_fit`", _curve_fit)]
    if find_spec("optimistix"):
        rows.append(("gauss-newton", "optimistix's Levenberg-Marquardt under `vmap`", _optimistix()))
        rows[-1][2](curves, starts)  # compiles
    else:
        print("optimistix is not installed, so gauss-newton is held against curve_fit.", file=sys.stderr)
        rows.append(("gauss-newton", *rows[0][1:]))
    for method, name, peer in rows:
        fit(method, curves[:8], starts[:8])
        (our_seconds, ours), (peer_seconds, theirs) = in_turns(
            partial(fit, method, curves, starts), partial(peer, curves, starts), 3
        )
        same = np.isclose(ours, theirs, rtol=1e-4, atol=1e-5).all(1).sum()
        note = (
            f"medians of 3; {CURVES / our_seconds:,.0f} and {CURVES / peer_seconds:,.0f} fits a second; {same:,} agree"
        )
        yield Comparison(f"{method} on {CURVES:,} noisy peaks", name, our_seconds, peer_seconds, note)
    os.sched_setaffinity(0, allowed)


def phase_retrieval(d: int) -> problems.Problem:
    """d real unknowns from the squares of 8 d random projections, from a random start."""
    rng = np.random.default_rng(100)
    matrix, start = torch.from_numpy(rng.normal(size=(d, 8 * d)) / d**0.5), rng.uniform(-0.5, 0.5, d)

    class PhaseRetrieval(problems.Problem):
        name = "phase-retrieval"
        parameters = tuple(problems.Parameter(f"x{k}", -1, 1, start[k]) for k in range(d))

        def forward(self, x: torch.Tensor, context: problems.Context) -> torch.Tensor:
            return (x @ matrix).square()

    return PhaseRetrieval()


def many_parameters() -> Iterator[Comparison]:
    problem = phase_retrieval(256)
    runs = (partial(measure, problem, methods.get(name), n=4, seed=100) for name in ("auto", "bfgs"))
    (our_seconds, ours), (peer_seconds, theirs) = in_turns(*runs, 3)
    solved = [int((result.examples["loss"] < 1e-9).sum()) for result in (ours, theirs)]
    note = f"medians of 3; they solve {solved[0]} and {solved[1]}"
    yield Comparison("auto on phase retrieval, d=256, N=4", "`bfgs`", our_seconds, peer_seconds, note)


PEERS = {"easy-fits": easy}
BASELINES = {"many-parameters": many_parameters}
