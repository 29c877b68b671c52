"""The summary that a run prints when it ends."""

import sys

from rich.console import Console
from rich.text import Text

from analysis.errors import ResultsError
from analysis.loading.identity import is_built_in
from analysis.reference import with_reference
from analysis.results import Results
from analysis.statistics.accuracy import parameter_error
from analysis.statistics.caveats import diagnostics
from analysis.statistics.comparison import better_equal, check_ties, share_solved
from analysis.statistics.contribution import refinement
from analysis.statistics.costs import wall_clock
from analysis.statistics.coverage import (
    baseline_among,
    check_comparable,
    coverage,
    finished,
    judged_by_error,
    missing_baseline_message,
)
from analysis.statistics.ranking import leaderboard
from analysis.tables.accuracy import parameter_error_table
from analysis.tables.comparison import better_equal_table, refinement_table, solved_table
from analysis.tables.console import print_table
from analysis.tables.costs import wall_clock_table
from analysis.tables.leaderboard import rank_table
from analysis.text import printable

_MAX_SIZES = 4


def print_summary(results: Results, console: Console, baseline: str = "bfgs", ties: str = "tolerance") -> bool:
    """Print the main tables and the diagnostics.

    Results without the baseline are also ranked among the shipped ones, if those cover them. Return whether they were.
    """
    check_ties(ties)
    if finished(results).empty:
        console.print("No cell has finished, so there are no tables.")
        return False
    try:
        check_comparable(results)
    except ResultsError as error:
        console.print(Text(printable(f"No tables: {error}"), style="yellow"))
        return False
    solved, baseline = share_solved(results), baseline_among(results, baseline)
    if no_baseline := missing_baseline_message(results, baseline):
        first = solved_table(solved, _MAX_SIZES, "reference")
    else:
        first = better_equal_table(better_equal(results, baseline, ties), solved, baseline, ties, "reference")
    print_table(first, console)
    if problems := judged_by_error(results):
        errors = parameter_error(results)
        print_table(parameter_error_table(errors[errors["problem"].isin(problems)]), console)
    print_table(refinement_table(refinement(results), _MAX_SIZES), console)
    print_table(wall_clock_table(wall_clock(results)), console)
    notes, own = diagnostics(results, baseline), set(coverage(results)["method"])
    joined = None if baseline in own else _with_shipped(results)
    if joined:
        print_table(rank_table(leaderboard(joined, baseline, ties), own), console, max_rows=sys.maxsize)
        notes = [note for note in dict.fromkeys([*joined.notes, *notes]) if note != no_baseline]
    for note in notes:
        console.print()
        console.print(Text(printable(note), style="yellow"))
    return joined is not None


def _with_shipped(results: Results) -> Results | None:
    problems = finished(results).drop_duplicates("problem").to_dict("records")
    try:
        return with_reference(results) if any(is_built_in(row, "problem") for row in problems) else None
    except ResultsError:
        return None
