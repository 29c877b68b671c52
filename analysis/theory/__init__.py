"""The gradient-alignment experiments beside the paper's theory."""

from analysis.theory.figure import theory_figure
from analysis.theory.summary import THEORY, theory_fit, theory_summary

__all__ = ["THEORY", "theory_figure", "theory_fit", "theory_summary"]
