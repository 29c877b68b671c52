"""The rules of the contest that a Task cannot hold by itself, since a method is ordinary Python."""

import importlib
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from methods.base import Method
from methods.machinery.meter import OutOfCalls
from methods.task import Task, meter_of
from problems.base import Examples, Problem
from problems.watching import AT_IMPORT, Simulation, listening

WARM_UP_CALLS = 64
"""Enough to reach any code that compiles, and too few to learn from."""

_SAMPLED: dict[tuple[type, str, int], Simulation] = {}
"""The examples that each method has drawn in this process, and may have kept for the cells of that seed."""


class BrokenRule(Exception):
    pass


@contextmanager
def refereed(method: Method, task: Task, seed: int) -> Iterator[None]:
    """Charge the task for simulations of its problem that go round it, and refuse the examples of `seed`."""
    meter, broken = meter_of(task), []

    def listen(simulation: Simulation) -> None:
        if _is_outside(simulation, meter.objective.problem):
            if simulation.seed == seed:
                broken.append(_saw_the_truth(simulation))
                raise broken[0]
            if simulation.seed is not None:
                _SAMPLED[type(method), meter.objective.problem.name, simulation.seed] = simulation
            meter.charge(simulation.calls, simulation.with_gradient)

    try:
        with listening(listen), _imports_off_the_clock(task):
            yield
    finally:
        if broken:  # even if the method has caught it
            raise broken[0]


def charge_for_the_past(method: Method, task: Task, seed: int, when_made: Sequence[Simulation]) -> None:
    """A table that is filled as a plug-in is loaded, or as the method is made, serves every cell. So each pays."""
    meter = meter_of(task)
    if earlier := _SAMPLED.get((type(method), meter.objective.problem.name, seed)):
        raise _saw_the_truth(earlier)
    for simulation in (*AT_IMPORT.get(type(method).__module__, ()), *when_made):
        if not _is_outside(simulation, meter.objective.problem):
            continue
        if simulation.seed == seed:
            raise _saw_the_truth(simulation)
        if simulation.calls > meter.calls_left:
            raise BrokenRule(f"the simulations that {method.name} makes as it is loaded or defined exceed the budget")
        meter.charge(simulation.calls)


def warm_up(method: Method, problem: Problem, examples: Examples, seed: int) -> None:
    task = Task(problem, examples, budget=WARM_UP_CALLS // len(examples))
    with refereed(method, task, seed), suppress(OutOfCalls):
        method.warm_up(task)


def _is_outside(simulation: Simulation, own: Problem) -> bool:
    """The same problem with other options, or a subclass of it, is the same simulator."""
    other = simulation.problem
    return other is not own and (getattr(other, "name", None) == own.name or isinstance(other, type(own)))


def _saw_the_truth(simulation: Simulation) -> BrokenRule:
    return BrokenRule(
        f"the method called sample(seed={simulation.seed}), which gives the examples that it is tested on, with "
        "their truth; take training data from task.training_pairs(count)"
    )


@contextmanager
def _imports_off_the_clock(task: Task) -> Iterator[None]:
    """Only a worker's first cell pays for an import, and torch's optimisers import for seconds on first use."""
    machinery: Any = importlib._bootstrap
    load, thread = machinery._find_and_load, threading.current_thread()

    def paused(*args: Any) -> Any:
        if threading.current_thread() is not thread:
            return load(*args)
        with meter_of(task).clock.paused():
            return load(*args)

    machinery._find_and_load = paused  # Python calls it for every module that it has not loaded yet
    try:
        yield
    finally:
        machinery._find_and_load = load
