"""A few numbers that show how a problem behaves where stored solutions say nothing.

A solved example has a loss of zero under many changes of its simulator, and no loss shows a range, a start,
a gradient or the training pairs.
"""

import json
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from harness.cell.examples import sample
from harness.cell.rescoring import MARGIN, disturber
from harness.identity.fingerprints import fingerprint
from methods.machinery.objective import Objective
from problems.base import Problem

_EXAMPLES, _POINTS, _TRIALS = 4, 4, 8


def probe(problem: Problem) -> str:
    """As the column `problem_probe` holds it."""
    return json.dumps(
        {"declared": _declared(problem), "values": _values(problem)[0].tolist(), "inputs": _inputs(problem)}
    )


def agrees(problem: Problem, stored: str) -> bool:
    """Whether the problem gives this probe, as far as rounding lets anyone tell."""
    before = json.loads(stored)
    now, *disturbed = _values(problem, _TRIALS)
    if before["declared"] != _declared(problem) or len(before["values"]) != len(now):
        return False
    inputs = _inputs(problem)
    loose = 0.03 if problem.dtype == torch.float32 else 1e-7  # another machine's rounding reaches the targets too
    if len(inputs) != len(before["inputs"]) or not np.allclose(inputs, before["inputs"], 0, loose, equal_nan=True):
        return False
    with np.errstate(invalid="ignore"):
        spread = np.nan_to_num(np.abs(np.array(disturbed) - now).max(0), posinf=0)
    rounding = 1000 * torch.finfo(problem.dtype).eps
    return bool(np.isclose(before["values"], now, rounding, MARGIN * spread, equal_nan=True).all())


def _declared(problem: Problem) -> str:
    ranges = [(p.name, float(p.low), float(p.high), float(p.first_guess)) for p in problem.parameters]
    limits = [
        value if value is None else float(value)
        for value in (problem.tie_atol, problem.tie_rtol, problem.attainable_loss)
    ]
    return fingerprint(
        ranges, limits, str(problem.dtype), type(problem).loss is Problem.loss, *{problem.judged_by} - {"loss"}
    )


def _inputs(problem: Problem) -> list[float]:
    """What a network would see, even if no loss does: each tensor's shape, size, and cosines with fixed directions."""
    examples, found = sample(problem, _EXAMPLES, 0).examples, []
    for tensor in (*examples.context.values(), examples.target):
        flat = tensor.double().flatten().numpy()
        size = max(float(np.linalg.norm(flat)), 1e-300)
        found += [*tensor.shape, np.log(size), *np.random.default_rng(0).normal(size=(3, len(flat))) @ flat / size]
    return [float(value) for value in found]


def _values(problem: Problem, trials: int = 0) -> list[np.ndarray]:
    """Once as they are, and then with the points disturbed in their last bits."""
    examples = sample(problem, _EXAMPLES, 0).examples
    low, high, start = np.array([(p.low, p.high, p.first_guess) for p in problem.parameters], dtype=float).T
    rng = np.random.default_rng(0)
    points = rng.uniform(low, high, (_EXAMPLES * _POINTS, len(low)))
    points[:_EXAMPLES] = start
    x, direction = (
        torch.tensor(array, dtype=problem.dtype) for array in (points, rng.uniform(0.5, 1, len(low)) * (high - low))
    )
    objective, rows = Objective(problem, examples.context, examples.target), torch.arange(len(x)) % _EXAMPLES
    training: list[Tensor] = []
    # A problem need have neither pairs nor gradients, for methods that use none.
    with suppress(Exception):
        pairs = problem.training_pairs(_EXAMPLES, 0)
        training = [pairs.x.abs() @ direction, pairs.target.reshape(_EXAMPLES, -1).abs().sum(1)]

    def values(x: Tensor) -> np.ndarray:
        found = [objective.evaluate(x, rows).loss, *training]
        with suppress(Exception):
            found.append(objective.evaluate(x, rows, "gradient").extra @ direction)
        return torch.cat([part.double() for part in found]).numpy()

    disturbed = disturber(problem)
    return [values(x), *(values(disturbed(x)) for _ in range(trials))]
