"""The results that ship with the package: ordinary result folders beside this file."""

from pathlib import Path

import analysis
from analysis.errors import ResultsError
from analysis.reference.joining import budget_of, join
from analysis.results import Results
from analysis.statistics.costs import NO_BUDGET

__all__ = ["with_reference"]

FOLDER = Path(__file__).parent
_NAMES = ("paper", "fair")


def with_reference(results: Results) -> Results:
    """`results` joined by the shipped ones that have the same budget, on the examples that both have.

    Raises ResultsError if no budget matches, nothing overlaps, or a problem is not the reference's.
    """
    return join(results, *matching_reference(results))


def matching_reference(results: Results) -> tuple[Results, str]:
    wanted = budget_of(results)
    offers = []
    for name in _NAMES:
        if (FOLDER / name).is_dir():
            reference = analysis.load(FOLDER / name)
            budget = budget_of(reference)
            if budget == wanted:
                return reference, name
            offers.append("without --budget" if budget == NO_BUDGET else f"with --budget {budget}")
    if not offers:
        raise ResultsError("this installation of jpobench holds no reference results")
    ours = "no budget" if wanted == NO_BUDGET else f"a budget of {wanted} calls"
    raise ResultsError(f"no reference results have {ours}, as yours do; run {' or '.join(offers)}")
