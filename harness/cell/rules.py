"""Enforcing the rules that a Task cannot: a method may run a simulator itself, or draw the test examples."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from harness.cell.import_time import imports_paused
from methods.base import Method
from methods.machinery.meter import OutOfCalls
from methods.task import Task, meter_of
from problems.base import Examples, Problem
from problems.measured import MeasuredProblem
from problems.support.tracing import AT_IMPORT, Simulation, tracing

WARM_UP_CALLS = 64
"""A warm-up gets this many calls: enough to reach any code that compiles, and too few to learn from."""

_SAMPLED: dict[tuple[type, str, int], Simulation] = {}
"""The samples that methods have drawn in this process, by method, problem and seed. A method may have kept them."""


class RuleViolation(Exception):
    """A method has seen its test examples, or has simulated more than its budget before the cell began."""


@contextmanager
def enforcing_rules(method: Method, task: Task, seed: int) -> Iterator[None]:
    """Charge the task for simulations that bypass it, and raise RuleViolation if the method samples with `seed`."""
    meter, broken = meter_of(task), []

    def on_simulation(simulation: Simulation) -> None:
        if _bypasses_task(simulation, meter.objective.problem):
            if _draws_test_set(simulation, seed):
                broken.append(_test_set_leak(simulation))
                raise broken[0]
            if simulation.seed is not None:
                _SAMPLED[type(method), meter.objective.problem.name, simulation.seed] = simulation
            meter.charge(simulation.calls, simulation.with_gradient)

    try:
        # The clock is looked up late, because each run starts a new one.
        with tracing(on_simulation), imports_paused(lambda: meter.clock.paused()):
            yield
    finally:
        if broken:  # even if the method has caught it
            raise broken[0]


def charge_setup_calls(method: Method, task: Task, seed: int, constructor_calls: Sequence[Simulation]) -> None:
    """Charge the task for what the method simulated as it was imported or constructed, since every cell uses that."""
    meter = meter_of(task)
    if earlier := _SAMPLED.get((type(method), meter.objective.problem.name, seed)):
        raise _test_set_leak(earlier)
    for simulation in (*AT_IMPORT.get(type(method).__module__, ()), *constructor_calls):
        if not _bypasses_task(simulation, meter.objective.problem):
            continue
        if _draws_test_set(simulation, seed):
            raise _test_set_leak(simulation)
        if simulation.calls > meter.calls_left:
            raise RuleViolation(
                f"the simulations that {method.name} makes as it is loaded or defined exceed the budget"
            )
        meter.charge(simulation.calls)


def warm_up(method: Method, problem: Problem, examples: Examples, seed: int) -> None:
    task = Task(problem, examples, budget=WARM_UP_CALLS // len(examples))
    with enforcing_rules(method, task, seed), suppress(OutOfCalls):
        method.warm_up(task)


def _bypasses_task(simulation: Simulation, own: Problem) -> bool:
    """Tell whether another instance of the task's problem ran this. Other options and subclasses count as the same."""
    other = simulation.problem
    return other is not own and (getattr(other, "name", None) == own.name or isinstance(other, type(own)))


def _draws_test_set(simulation: Simulation, seed: int) -> bool:
    """Tell whether this is a call of `sample` with the cell's seed. All seeds draw from the same measurements."""
    return simulation.seed == seed or (simulation.seed is not None and isinstance(simulation.problem, MeasuredProblem))


def _test_set_leak(simulation: Simulation) -> RuleViolation:
    return RuleViolation(
        f"the method called sample(seed={simulation.seed}), which gives the examples that it is tested on, with "
        "their truth; take training data from task.training_pairs(count)"
    )
