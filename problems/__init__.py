"""The inverse problems: batched, differentiable simulators and the examples that are drawn for them."""

from problems.base import Context, Draw, Examples, Pairs, Parameter, Problem
from problems.catalog import get, names
from problems.measured import MeasuredProblem

__all__ = ["Context", "Draw", "Examples", "MeasuredProblem", "Pairs", "Parameter", "Problem", "get", "names"]
