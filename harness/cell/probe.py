"""A problem's probe: a few of its values at fixed points, stored so that a later change can be detected.

Stored solutions are not enough for that. A solved example keeps its loss of zero under many changes of the simulator,
and no loss shows a range, a start, a gradient or the training pairs.
"""

import json
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from harness.cell.examples import sample
from harness.cell.rescoring import MARGIN, rounding_noise
from harness.identity.fingerprints import fingerprint
from methods.machinery.objective import Objective
from problems.base import Problem

_EXAMPLES, _POINTS, _TRIALS = 4, 4, 8


def probe(problem: Problem) -> str:
    """Compute a problem's probe, as the JSON of the column `problem_probe`."""
    (values,) = _values(problem)
    return json.dumps({"declared": _declared(problem), "values": values.tolist(), "inputs": _inputs(problem)})


def agrees(problem: Problem, stored: str) -> bool:
    """Tell whether a problem gives this probe, up to rounding errors."""
    before = json.loads(stored)
    now, *perturbed = _values(problem, _TRIALS)
    if before["declared"] != _declared(problem) or len(before["values"]) != len(now):
        return False
    inputs = _inputs(problem)
    atol = 0.03 if problem.dtype == torch.float32 else 1e-7  # another machine rounds the targets differently
    if len(inputs) != len(before["inputs"]) or not np.allclose(inputs, before["inputs"], 0, atol, equal_nan=True):
        return False
    with np.errstate(invalid="ignore"):
        spread = np.nan_to_num(np.abs(np.array(perturbed) - now).max(0), posinf=0)
    rounding = 1000 * torch.finfo(problem.dtype).eps
    return bool(np.isclose(before["values"], now, rounding, MARGIN * spread, equal_nan=True).all())


def _declared(problem: Problem) -> str:
    """Hash the problem's ranges, start, tolerances and precision, and how it is scored."""
    ranges = [(p.name, float(p.low), float(p.high), float(p.first_guess)) for p in problem.parameters]
    attainable = None if problem.attainable_loss is None else float(problem.attainable_loss)
    limits = [float(problem.tie_atol), float(problem.tie_rtol), attainable]
    # Stored hashes leave the defaults out.
    criterion: list[str] = [rule for rule in (problem.judged_by, problem.solved_by) if rule not in ("loss", "descent")]
    if problem.confine:
        criterion.append("confine")
    return fingerprint(ranges, limits, str(problem.dtype), type(problem).loss is Problem.loss, *criterion)


def _inputs(problem: Problem) -> list[float]:
    """Summarise each tensor that a network would see by its shape, its norm and three random projections."""
    examples, found = sample(problem, _EXAMPLES, 0).examples, []
    for tensor in (*examples.context.values(), examples.target):
        flat = tensor.double().flatten().numpy()
        norm = max(float(np.linalg.norm(flat)), 1e-300)
        found += [*tensor.shape, np.log(norm), *np.random.default_rng(0).normal(size=(3, len(flat))) @ flat / norm]
    return [float(value) for value in found]


def _values(problem: Problem, trials: int = 0) -> list[np.ndarray]:
    """Evaluate losses, training pairs and gradients: first at fixed points, and then at `trials` perturbed copies."""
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
    # A problem may lack training pairs and gradients if its methods use none.
    with suppress(Exception):
        pairs = problem.training_pairs(_EXAMPLES, 0)
        training = [pairs.x.abs() @ direction, pairs.target.reshape(_EXAMPLES, -1).abs().sum(1)]

    def values(x: Tensor) -> np.ndarray:
        found = [objective.evaluate(x, rows).loss, *training]
        with suppress(Exception):
            found.append(objective.evaluate(x, rows, "gradient").extra @ direction)
        return torch.cat([part.double() for part in found]).numpy()

    perturb = rounding_noise(problem)
    return [values(x), *(values(perturb(x)) for _ in range(trials))]
