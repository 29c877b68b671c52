"""The chapter that compares our results with the paper's."""

import pandas as pd

from analysis.published import agreement
from analysis.published.agreement import AGREES, STAGE_WORDS, WITHIN
from analysis.published.claims import judge_claims
from analysis.published.setup import departures
from analysis.report.structure import Chapter
from analysis.results import Results
from analysis.statistics.coverage import finished
from analysis.tables.numbers import percent
from analysis.tables.paper import better_equal_table, claims_table, refinement_table, wall_clock_table

_TITLE = "Beside the paper"


def paper_chapter(results: Results) -> Chapter:
    """Return the tables, and sentences on what agrees. The chapter is empty if the paper covers none of the results."""
    covered = agreement.covered_by_paper(results)
    if finished(covered).empty:
        return Chapter(_TITLE, [])
    tables, sentences = [], []
    if len(claims := judge_claims(results)):
        tables.append(claims_table(claims))
    if len(rows := agreement.compare_better_equal(covered, "bfgs")):
        tables.append(better_equal_table(rows, "paper_better_equal", "BFGS"))
        sentences += _describe_better_equal(rows)
    if len(rows := agreement.compare_better_equal(covered, "bfgs-tanh")):
        tables.append(better_equal_table(rows, "paper_better_equal_tanh", "BFGS through the tanh"))
    if len(rows := agreement.compare_refinement(covered)):
        tables.append(refinement_table(rows))
        sentences.append(_describe_refinement(rows))
    if len(rows := agreement.compare_wall_clock(covered)):
        tables.append(wall_clock_table(rows))
    return Chapter(_TITLE, tables, sentences + departures(covered))


def _describe_better_equal(table: pd.DataFrame) -> list[str]:
    def difference(row: dict) -> str:
        kind = max(("better", "equal"), key=lambda kind: abs(row[f"exact_{kind}"] - row[f"paper_{kind}"]))
        return (
            f"{row['method']} {STAGE_WORDS[row['stage']]} refinement is {kind} on "
            f"{percent(row[f'exact_{kind}'])}% (paper: {percent(row[f'paper_{kind}'])}%)"
        )

    exact, tolerance = ((table[f"{ties}_verdict"] == AGREES).sum() for ties in ("exact", "tolerance"))
    sentences = [
        f"Of {len(table)} pairs of better and equal fractions, the number {WITHIN} of the "
        f"paper's is {exact} under exact ties and {tolerance} under tolerance ties."
    ]
    for problem, rows in table.groupby("problem"):
        found = [difference(row) for row in rows[rows["exact_verdict"] != AGREES].to_dict("records")]
        verdict = f"differs in {len(found)} of {len(rows)}: {'; '.join(found)}" if found else "agrees"
        sentences.append(f"Under exact ties, {problem} {verdict}.")
    return sentences


def _describe_refinement(table: pd.DataFrame) -> str:
    differing = [f"{row.problem} at N={row.n}" for row in table[table["verdict"] != AGREES].itertuples()]
    start = f"The refinement contribution is {WITHIN} in {len(table) - len(differing)} of {len(table)} cases"
    return f"{start}; it differs on {', '.join(differing)}." if differing else f"{start}."
