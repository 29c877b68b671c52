"""The results that ship with the package: ordinary result folders beside this file."""

import pyarrow.parquet as pq

from analysis.errors import ResultsError
from analysis.loading.folder import SHIPPED as FOLDER
from analysis.loading.identity import Row, differences
from analysis.loading.load import combine, load
from analysis.reference.joining import budget_of, join
from analysis.results import Results
from analysis.schema import CELLS
from analysis.statistics.costs import NO_BUDGET, budget_text
from analysis.statistics.coverage import finished
from analysis.statistics.narrowing import with_values
from analysis.text import listed

__all__ = ["with_reference"]

LEADERBOARDS = ("paper", "paper-readings", "fair", "hard", "realistic", "measured")
"""No two of these have one problem with the same options and budget."""


def with_reference(results: Results) -> Results:
    """Join `results` with the shipped ones of the same problems and budget, on the examples that both have.

    Raises ResultsError if no budget matches, nothing overlaps, or a problem is not the reference's.
    """
    return join(results, *matching_reference(results))


def matching_reference(results: Results) -> tuple[Results, str]:
    wanted, own = budget_of(results), finished(results).drop_duplicates("problem").to_dict("records")
    shipped = [(name, row) for name in LEADERBOARDS if (FOLDER / name).is_dir() for row in _problems_of(name)]
    if not shipped:
        raise ResultsError("this installation of jpobench holds no reference results")
    offers = []
    for mine in own:
        related = [(name, row) for name, row in shipped if row["problem_name"] == mine["problem_name"]]
        # With other options it is another problem, and the join says how it differs from the one of its label.
        same = [(name, row) for name, row in related if not differences(row, mine).problem]
        offers += same or [(name, row) for name, row in related if row["problem"] == mine["problem"]]
    if not offers:
        yours, theirs = (sorted({row["problem"] for row in rows}) for rows in (own, (row for _, row in shipped)))
        raise ResultsError(f"no reference results have {listed(yours)}; they have {listed(theirs, 20)}")
    budgets = {name: budget_text(row["budget"]) for name, row in offers}
    if names := [name for name in LEADERBOARDS if budgets.get(name) == wanted]:
        # Two folders may give one label to different problems, so each label is taken from the first that offers it.
        folders = {row["problem"]: name for name, row in reversed(offers) if name in names}
        names = [name for name in names if name in folders.values()]
        labels = {name: [label for label in folders if folders[label] == name] for name in names}
        parts = [with_values(load(FOLDER / name), {"problem": labels[name]}) for name in names]
        return combine(*parts), " + ".join(names)
    ours = "no budget" if wanted == NO_BUDGET else f"a budget of {wanted} calls"
    flags = ("without --budget" if budget == NO_BUDGET else f"with --budget {budget}" for budget in budgets.values())
    raise ResultsError(
        f"no reference results on your problems have {ours}, as yours do; run {' or '.join(dict.fromkeys(flags))}"
    )


def _problems_of(name: str) -> list[Row]:
    """Return one row of `cells` for each problem of a shipped folder."""
    return (
        pq.read_table(FOLDER / name / "cells", schema=CELLS).to_pandas().drop_duplicates("problem").to_dict("records")
    )
