"""How numbers are written in tables. A value that is not known is written as a dash."""

import math
from collections.abc import Callable

import pandas as pd

DASH = "\N{EN DASH}"
GAP_MARK = "\N{DAGGER}"


def or_dash(value: object) -> str:
    return DASH if pd.isna(value) else str(value)


def percent(value: float, error: float = math.nan) -> str:
    if pd.isna(value):
        return DASH
    return f"{100 * value:.1f}" + ("" if pd.isna(error) else f" ± {100 * error:.1f}")


def decimal(value: float) -> str:
    """Write three decimals, or an exponent if the value is tiny or huge."""
    if pd.isna(value):
        return DASH
    return f"{value:.3f}" if value == 0 or 0.001 <= abs(value) < 1000 else f"{value:.1e}"


def three_digits(value: float) -> str:
    """Write about three significant digits, and never an exponent."""
    if pd.isna(value):
        return DASH
    if 0 < value < 0.0005:
        return "<0.001"
    decimals = 0 if value >= 99.95 or value == 0 else 1 if value >= 9.995 else 2 if value >= 0.9995 else 3
    return f"{value:,.{decimals}f}"


def interval(low: float, high: float, formatter: Callable[[float], str] = percent) -> str:
    return DASH if pd.isna(low) else f"{formatter(low)} to {formatter(high)}"


def gap_marked(text: str, *gaps: float) -> str:
    """Append the mark for incomplete results if any of these counts of cells is positive."""
    return f"{text} {GAP_MARK}" if any(count > 0 for count in gaps) else text
