"""Running one cell: making its examples, running the method, and scoring the points that it returns."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, fields
from functools import lru_cache
from importlib import import_module
from typing import Any

import numpy as np

from analysis.metrics import effective_atol
from harness.cell.examples import ProblemKey, sample, seed_global_generators, unseen
from harness.cell.generalisation import UNSEEN_EXAMPLES, generalisation
from harness.cell.process import repeatable
from harness.cell.reference_loss import reference_losses
from harness.cell.rules import charge_setup_calls, enforcing_rules, warm_up
from methods.base import Method
from methods.machinery.history import Checkpoint
from methods.machinery.improvements import Improvements
from methods.machinery.meter import to_numpy
from methods.machinery.stages import run_stages
from methods.task import Task, meter_of
from problems.base import Examples, Problem
from problems.support.seeds import derive_seed
from problems.support.tracing import Simulation

VERSION = 1
"""The version of the examples, call counting, budgets, refinement and scoring. Raising it makes every cell stale."""


@dataclass(frozen=True)
class Measurement:
    """The measured columns of the three tables, as plain Python and NumPy values."""

    cell: dict[str, Any]
    examples: dict[str, Any]
    curves: dict[str, Any]


def measure(
    problem: Problem,
    method: Method,
    *,
    n: int,
    seed: int,
    budget: int | None = None,
    refinement: str = "bfgs",
    device: str = "cpu",
    threads: int = 1,
    constructor_calls: Sequence[Simulation] = (),
) -> Measurement:
    """Run a method on n examples and score it. Raises whatever the method or the problem raises.

    `constructor_calls` holds the simulations that ran while the method was constructed. They are charged to the cell.
    """
    # The module's name is computed, so that its source counts only for the cells that use it.
    refine = None if refinement == "bfgs" else import_module(f"methods.{refinement}").refine
    problem = copy(problem)  # a private copy tells the task's simulations from any that the method runs itself
    with repeatable(device, threads):
        examples, reference_loss, blind_loss = _prepare(ProblemKey(problem), n, seed, device, threads)
        if type(method).warm_up is not Method.warm_up and (few := _warm_up_examples(problem, examples, seed)):
            warm_up(method, problem, few, seed)
        seed_global_generators(derive_seed("global", problem.name, n, seed))
        task = Task(problem, examples, seed=seed, budget=budget)
        history = meter_of(task).history
        atol = float(effective_atol(problem.tie_atol, np.median(np.abs(blind_loss))))
        improvements = history.improvements = Improvements(np.array(reference_loss, float), atol, problem.tie_rtol)
        charge_setup_calls(method, task, seed, constructor_calls)
        with enforcing_rules(method, task, seed):
            outcome = run_stages(method, task, refine)
        predictions: dict[str, float | None] = {}
        if hasattr(task.network, "predict") and (fresh := unseen(problem, examples, UNSEEN_EXAMPLES, seed)):
            with suppress(Exception):  # a plug-in's network may mean something else by `predict`
                predictions = generalisation(problem, task, examples, fresh)

    # The method may return a point that it never simulated.
    (unscored,) = np.nonzero(to_numpy(outcome.loss) < history.best_loss)
    improvements.note(unscored, np.full(len(unscored), outcome.forward_calls), to_numpy(outcome.loss)[unscored])
    improved_at, improved_to = improvements.by_example()
    changes = {} if task.network is None else task.network.weight_change()
    cell = {
        "fit_seconds": outcome.fit_seconds,
        "refine_seconds": outcome.refine_seconds,
        "phases": [{"name": str(name), "seconds": seconds} for name, seconds in outcome.phases.items()],
        "forward_calls": outcome.forward_calls,
        "gradient_calls": outcome.gradient_calls,
        "refine_calls": outcome.refine_calls,
        "diverged_calls": outcome.diverged_calls,
        "nonfinite_gradients": outcome.nonfinite_gradients,
        "refined": outcome.refined,
        "exhausted": outcome.exhausted,
        "weight_change": [{"name": name, "change": change} for name, change in changes.items()],
        **predictions,
    }
    rows = {
        "example": np.arange(n),
        "start_loss": to_numpy(outcome.start_loss),
        "fit_loss": to_numpy(outcome.fit_loss),
        "loss": to_numpy(outcome.loss),
        "reference_loss": list(reference_loss),
        "fit_x": outcome.fit_x.tolist(),
        "x": outcome.x.tolist(),
        "truth": [None] * n if examples.truth is None else examples.truth.tolist(),
        "blind_loss": blind_loss,
        "improved_at": improved_at,
        "improved_to": improved_to,
    }
    return Measurement(cell, rows, _curves(outcome.checkpoints))


@lru_cache(maxsize=8)
def _prepare(
    key: ProblemKey, n: int, seed: int, device: str, threads: int
) -> tuple[Examples, list[float | None], np.ndarray]:
    """Return the examples, their reference losses and their losses at the start. This also compiles the simulator."""
    problem = key.problem
    examples = sample(problem, n, seed).examples.to(device)
    task = Task(problem, examples)
    start_loss = to_numpy(task.loss(task.start))
    task.loss_and_gradient((task.start if examples.truth is None else examples.truth)[:1], [0])
    return examples, reference_losses(problem, examples), start_loss


def _warm_up_examples(problem: Problem, examples: Examples, seed: int) -> Examples | None:
    if few := unseen(problem, examples, 2, seed):
        return few
    with suppress(Exception):
        pairs = problem.training_pairs(2, seed)
        return Examples(pairs.context, pairs.target).to(examples.target.device)
    return None


def _curves(checkpoints: list[Checkpoint]) -> dict[str, Any]:
    columns = {field.name: [getattr(point, field.name) for point in checkpoints] for field in fields(Checkpoint)}
    for name in columns.keys() - {"stage", "step", "calls"}:
        # Curves are only drawn, and seven digits compress to half the size of sixteen.
        mantissa, exponent = np.frexp(np.array(columns[name]))
        columns[name] = np.ldexp(mantissa.astype(np.float32).astype(np.float64), exponent).tolist()
    return columns
