"""Our figures beside the paper's, with a plain word on whether they agree."""

from typing import Any

import pandas as pd

from analysis.published import CREDIT
from analysis.published.agreement import (
    AGREES,
    THRESHOLD,
    compare_fractions,
    compare_refinement,
    compare_times,
    paper_part,
)
from analysis.published.claims import judge_claims
from analysis.published.setup import departures
from analysis.results import Results
from analysis.statistics.coverage import finished
from analysis.tables.claims import claims_table
from analysis.tables.table import (
    Column,
    Table,
    amount,
    machine_letters,
    machine_note,
    percent,
    sections_by_problem,
)

_METHOD = Column("Method", numeric=False)
_SOURCE = f"Published figures: {CREDIT}."
_POINTS = f"{100 * THRESHOLD:.0f} points"
_STAGES = {"fit": "before", "final": "after"}


def beside_the_paper(results: Results) -> tuple[list[Table], list[str]]:
    """The tables, and sentences on what agrees. Both are empty if the paper covers none of the results."""
    part = paper_part(results)
    if finished(part).empty:
        return [], []
    claims, results = judge_claims(results), part
    fractions, contributions = compare_fractions(results), compare_refinement(results)
    times = compare_times(results)
    tables, words = [], []
    if len(claims):
        tables.append(claims_table(claims))
    if len(fractions):
        tables.append(_fractions_table(fractions, "paper_better_equal", "BFGS"))
        words += _words_on_fractions(fractions)
    if len(through_tanh := compare_fractions(results, "bfgs-tanh")):
        tables.append(_fractions_table(through_tanh, "paper_better_equal_tanh", "BFGS through the tanh"))
    if len(contributions):
        tables.append(_refinement_table(contributions))
        words.append(_words_on_refinement(contributions))
    if len(times):
        tables.append(_times_table(times))
    return (tables, words + departures(results)) if tables else ([], [])


def _words_on_fractions(fractions: pd.DataFrame) -> list[str]:
    def cause(row: Any) -> str:
        kind = max(("better", "equal"), key=lambda kind: abs(row[f"exact_{kind}"] - row[f"paper_{kind}"]))
        return (
            f"{row['method']} {_STAGES[row['stage']]} refinement is {kind} on "
            f"{percent(row[f'exact_{kind}'])}% (paper: {percent(row[f'paper_{kind}'])}%)"
        )

    exact, tolerance = ((fractions[f"{ties}_verdict"] == AGREES).sum() for ties in ("exact", "tolerance"))
    words = [
        f"Of {len(fractions)} pairs of better and equal fractions, the number within {_POINTS} of the "
        f"paper's is {exact} under exact ties and {tolerance} under tolerance ties."
    ]
    for problem, rows in fractions.groupby("problem"):
        causes = [cause(row) for row in rows[rows["exact_verdict"] != AGREES].to_dict("records")]
        verdict = f"differs in {len(causes)} of {len(rows)}: {'; '.join(causes)}" if causes else "agrees"
        words.append(f"Under exact ties, {problem} {verdict}.")
    return words


def _words_on_refinement(contributions: pd.DataFrame) -> str:
    off = contributions[contributions["verdict"] != AGREES]
    places = ", ".join(f"{row.problem} at N={row.n}" for row in off.itertuples())
    return (
        f"The refinement contribution is within {_POINTS} in {len(contributions) - len(off)} of "
        f"{len(contributions)} cases" + (f"; it differs on {places}." if places else ".")
    )


def _fractions_table(fractions: pd.DataFrame, name: str, baseline: str) -> Table:
    def row(record: Any) -> list[str]:
        cells = [record["method"], _STAGES[record["stage"]]]
        for source in ("paper", "exact", "tolerance"):
            cells += [percent(record[f"{source}_better"]), percent(record[f"{source}_equal"])]
            cells += [] if source == "paper" else [record[f"{source}_verdict"]]
        return cells

    columns = [
        _METHOD,
        Column("Refinement", numeric=False),
        Column("Better", "Paper"),
        Column("Equal", "Paper"),
    ]
    for group in ("Ours, exact ties", "Ours, tolerance ties"):
        columns += [Column("Better", group), Column("Equal", group), Column("Verdict", group, numeric=False)]
    notes = [
        f"Agrees: both fractions are within {_POINTS} of the paper's. The paper states no tie rule. Where "
        "two methods solve an example, exact ties let rounding pick a winner.",
        _SOURCE,
    ]
    title = f"Better than or equal to {baseline}, % of examples: the paper and ours"
    return Table(name, title, columns, sections_by_problem(fractions, row), notes, fractions)


def _refinement_table(contributions: pd.DataFrame) -> Table:
    def row(record: Any) -> list[str]:
        paper = percent(record["paper_contribution"], record["paper_error"])
        ours = percent(record["contribution"], record["contribution_error"])
        return [record["method"], str(record["n"]), paper, ours, record["verdict"]]

    columns = [_METHOD, Column("N"), Column("Paper"), Column("Ours"), Column("Verdict", numeric=False)]
    title = "% of the loss decrease made by the fit: the paper and ours"
    notes = [f"Agrees: within {_POINTS}.", _SOURCE]
    sections = sections_by_problem(contributions, row)
    return Table("paper_refinement", title, columns, sections, notes, contributions)


def _times_table(times: pd.DataFrame) -> Table:
    letters = machine_letters(times["machine"])

    def row(record: Any) -> list[str]:
        paper = [str(record["paper_n"]), f"{record['paper_seconds']:,g}"]
        ours = [str(record["n"]), amount(record["seconds"])]
        ours += [letters[record["machine"]]] * (len(letters) > 1) + [record["budget"]] * budgeted
        return [record["method"], record["part"], *paper, *ours]

    budgeted = int((times["budget"] != "none").any())
    columns = [_METHOD, Column("Part", numeric=False)]
    columns += [Column(title, group) for group in ("Paper", "Ours") for title in ("N", "Seconds")]
    columns += [Column("Machine", "Ours")] * (len(letters) > 1) + [Column("Budget", "Ours")] * budgeted
    notes = [
        "No verdict, as the hardware differs: the paper used a GeForce RTX 3090, and for the fluid in part a "
        "Quadro RTX 8000.",
        *machine_note(letters),
        _SOURCE,
    ]
    title = "Wall clock: the paper and ours"
    return Table("paper_wall_clock", title, columns, sections_by_problem(times, row), notes, times)
