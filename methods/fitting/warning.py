"""The one warning that sums up what went wrong in a fit."""

import numpy as np
import torch

from methods.fitting.arrays import example_name
from methods.fitting.bounds import transposition_advice
from methods.fitting.request import Request, Solution
from methods.fitting.verdicts import AT_BOUND, DIVERGED, OUT_OF_CALLS, STUCK

ADVICE = {
    OUT_OF_CALLS: "allow more calls",
    STUCK: "not at a minimum, or a parameter has no slope there; try another start, narrower bounds or another method",
    DIVERGED: "the model was not finite at any point tried; try another start",
}
CONTEXT_RESOLUTION = 1e-4
"""A context is spoilt by rounding if its values move by more than this share of their spread."""


def warning_text(solution: Solution) -> str:
    """Return the text, which is empty if there is nothing to report."""
    request, outcome, box = solution.request, solution.outcome, solution.request.box
    success, empty, lines = outcome.success, request.dataset.samples == 0, []

    def report(flags: np.ndarray | None, line: str) -> None:
        if flags is not None and flags.any():
            lines.append(line.replace("{}", _listed(flags, request.dataset.batch_shape), 1))

    report(~success, f"{(~success).sum():,} of {len(success):,} fits failed.")
    for status, advice in ADVICE.items():
        report((outcome.status == status) & ~empty & ~solution.lost, f"{status}: {{}}; {advice}.")
    report(outcome.too_noisy, "The model's output is too noisy to tell a minimum in {}; tighten its tolerances.")
    report(solution.lost, f"There is no result for {{}}: {solution.why_lost}")
    report(empty, "No sample is left to fit in {}.")
    unconfirmed = success & ~outcome.confirmed
    refuted = f"; a lower minimum exists for {outcome.refuted.sum():,} of them" if outcome.refuted.any() else ""
    count = f"{unconfirmed.sum():,} of {len(success):,}"
    report(unconfirmed, f"{count} fits are not confirmed to be at the lowest minimum: {{}}{refuted}.")
    outside = ((outcome.x < box.low) | (outcome.x > box.high)).any(1) & ~empty
    if request.model.dtype == torch.float32:
        x, low, high = (part.astype(np.float32) for part in (outcome.x, box.low, box.high))
        outside &= ((x < low) | (x > high)).any(1)
    report(outside, f"The result is outside the bounds, which {request.method.name} may leave, in {{}}.")
    report(box.start_replaced, "The start is not finite in {}, so the median of the others' was used.")
    remedy = "subtract an offset from the parameter"
    if request.model.dtype == torch.float64:
        remedy = "pass the targets as float64"
    report(outcome.beyond_float32, f"float32 cannot hold x to within its standard error in {{}}; {remedy}.")
    if _spoils_context(request):
        lines.append("forward accepts only float32, which cannot resolve the context; subtract an offset from that.")
    if outcome.failures:
        points = "1 point" if outcome.failures == 1 else f"{outcome.failures:,} points"
        lines.append(f"The model failed at {points}, taken as diverged. It first failed {outcome.first_failure}")
    if box.may_be_transposed and (outcome.status == AT_BOUND).mean() > 0.5:
        lines.append(f"Most fits end on a bound. Note that {transposition_advice(box)}")
    return "\n".join(lines)


def _spoils_context(request: Request) -> bool:
    """Tell whether the context, in the first examples that have samples, loses its detail on its way to the model."""
    if request.model.input_dtype == torch.float64:
        return False
    return any(
        (values - values.float()).abs().max() > CONTEXT_RESOLUTION * (values.max() - values.min()) > 0
        for values in request.dataset.data(request.rows[:64]).context.values()
        if values.dtype == torch.float64
    )


def _listed(flags: np.ndarray, batch_shape: tuple[int, ...]) -> str:
    rows = np.flatnonzero(flags)
    more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
    names = ", ".join(example_name(row, batch_shape) for row in rows[:5])
    return f"{'examples' if len(rows) > 1 else 'example'} {names}{more}"
