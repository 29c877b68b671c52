"""Validation of a time-stepping simulator's options."""

import math


def check_time_step(dt: float, duration: float, max_steps: int) -> None:
    """Raise ValueError unless `duration` is a whole number of steps `dt`, and at most `max_steps` of them."""
    if not 0 < duration / dt <= max_steps:
        raise ValueError(f"duration / dt must be at most {max_steps} steps, not {duration / dt:g}")
    steps = round(duration / dt)
    if not math.isclose(steps * dt, duration, rel_tol=1e-9):
        raise ValueError(
            f"dt = {dt} does not divide duration = {duration}; "
            f"the nearest step that does is {duration / max(steps, 1):.12g}"
        )
