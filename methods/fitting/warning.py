"""The one warning that sums up what went wrong in a fit."""

import numpy as np

from methods.fitting.state import FitState
from methods.fitting.verdicts import DIVERGED, OUT_OF_CALLS, STUCK

ADVICE = {
    OUT_OF_CALLS: "allow more calls",
    STUCK: "not at a minimum, or a parameter has no slope there; try another start, narrower bounds or another method",
    DIVERGED: "the model was not finite at any point tried; try another start",
}


def warning_text(fit: FitState, method_name: str) -> str:
    """Return the text, which is empty if there is nothing to report."""
    lines = []
    if not fit.success.all():
        lines.append(f"{(~fit.success).sum():,} of {len(fit.x):,} fits failed.")
    for status, advice in ADVICE.items():
        if (failed := fit.status == status).any():
            lines.append(f"{status}: {_listed(failed)}; {advice}.")
    if (empty := fit.data.samples == 0).any():
        lines.append(f"No sample is left to fit in {_listed(empty)}.")
    if (outside := (fit.x < fit.box.low) | (fit.x > fit.box.high)).any():
        lines.append(f"The result is outside the bounds, which {method_name} may leave, in {_listed(outside)}.")
    return "\n".join(lines)


def _listed(flags: np.ndarray) -> str:
    rows = np.unique(flags.nonzero()[0])
    more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
    return f"{'examples' if len(rows) > 1 else 'example'} {', '.join(map(str, rows[:5]))}{more}"
