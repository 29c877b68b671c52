"""When the harness and the report warn of diverged simulations, and of gradients that are not finite."""

from collections.abc import Iterator
from typing import Any

COMMON_FAULTS = 0.1
"""Diverged simulations, or gradients that are not finite, are reported if they exceed this share of their kind."""


def numerical_faults(counts: Any) -> Iterator[tuple[str, float]]:
    """Yield each kind of numerical fault that is common, as the end of a sentence, with its share.

    `counts` maps the columns of `cells` that count calls to one cell's values, or to their sums.
    """
    if (share := counts["nonfinite_gradients"] / max(counts["gradient_calls"], 1)) > COMMON_FAULTS:
        cause = "A common cause is the unused branch of torch.where; `jpobench check` tests a problem's gradients"
        yield f"of the gradients were NaN or infinite, and were taken as zero. {cause}", share
    if (share := counts["diverged_calls"] / max(counts["forward_calls"], 1)) > COMMON_FAULTS:
        yield "of the simulations diverged, and were given an infinite loss", share
