"""The tables that set our results beside the paper's. `analysis.published` computes their rows."""

from math import isinf

import pandas as pd

from analysis.published.agreement import STAGE_WORDS, WITHIN
from analysis.published.claims import PERCENT, POINTS
from analysis.statistics.costs import NO_BUDGET
from analysis.tables.numbers import DASH, GAP_MARK, gap_marked, interval, percent, three_digits
from analysis.tables.shared import METHOD, SIZE, machine_letters, machine_notes
from analysis.tables.table import Column, ReportTable, make_table, text_column

_CREDIT = (
    "Philipp Holl and Nils Thuerey, The Unreasonable Effectiveness of Solving Inverse Problems with Neural Networks"
)
_SOURCE = f"Published figures: {_CREDIT}."
_VERDICT = text_column("Verdict", "verdict")


def claims_table(claims: pd.DataFrame) -> ReportTable:
    def measure(text: str, unit: str) -> str:
        return text + {PERCENT: ", %", POINTS: ", in points"}.get(unit, "")

    def region(low: float, high: float) -> str:
        if isinf(high):
            return f"over {low:g}"
        return f"under {high:g}" if isinf(low) else f"{low:g} to {high:g}"

    def number(value: float, unit: str) -> str:
        return DASH if pd.isna(value) else format(value, {PERCENT: ".1f", POINTS: "+.1f"}.get(unit, ".2f"))

    def bounds(low: float, high: float, unit: str) -> str:
        return interval(low, high, lambda value: number(value, unit))

    columns = [
        text_column("Problem", ("problem", "gaps"), gap_marked),
        text_column("The paper", "paper"),
        text_column("We measure", ("measure", "unit"), measure),
        Column("Holds if", ("holds_from", "holds_to"), region),
        Column("Ours", ("ours", "unit"), number),
        Column("95% interval", ("low", "high", "unit"), bounds),
        _VERDICT,
    ]
    notes = [
        "A claim holds if the whole interval lies where the claim needs it, and does not hold if none of it does. "
        "A percentage may be 10 points from the paper's, and a speed-up may be half of it.",
        "Intervals are over the seeds that have every size. Scores use exact ties, unless they say otherwise. "
        "Times depend on the hardware.",
        "A claim is left out if its cells were not run, had a budget, were refined otherwise than in the paper, or "
        "were timed on different machines.",
        f"{GAP_MARK} Some cells failed or are missing, so there is no verdict." if claims["gaps"].any() else None,
        f"The claims are from {_CREDIT}, in our words.",
    ]
    return make_table("claims", "The paper's claims", columns, claims, notes, section="claim")


def better_equal_table(rows: pd.DataFrame, name: str, baseline: str) -> ReportTable:
    columns = [METHOD, text_column("Refinement", "stage", lambda stage: STAGE_WORDS[stage])]
    for source, group in {"paper": "Paper", "exact": "Ours, exact ties", "tolerance": "Ours, tolerance ties"}.items():
        columns += [
            Column("Better", f"{source}_better", percent, group),
            Column("Equal", f"{source}_equal", percent, group),
            text_column("Verdict", f"{source}_verdict", group=group, shown=source != "paper"),
        ]
    note = (
        f"Agrees: both fractions are {WITHIN} of the paper's. The paper states no tie rule. Where "
        "two methods solve an example, exact ties let rounding pick a winner."
    )
    title = f"Better than or equal to {baseline}, % of examples: the paper and ours"
    return make_table(name, title, columns, rows, [note, _SOURCE])


def refinement_table(rows: pd.DataFrame) -> ReportTable:
    paper = Column("Paper", ("paper_contribution", "paper_error"), percent)
    columns = [METHOD, SIZE, paper, Column("Ours", ("contribution", "contribution_error"), percent), _VERDICT]
    title = "% of the loss decrease made by the fit: the paper and ours"
    return make_table("paper_refinement", title, columns, rows, [f"Agrees: {WITHIN}.", _SOURCE])


def wall_clock_table(rows: pd.DataFrame) -> ReportTable:
    letters = machine_letters(rows["machine"])
    columns = [
        METHOD,
        text_column("Part", "part"),
        Column("N", "paper_n", group="Paper"),
        Column("Seconds", "paper_seconds", "{:,g}".format, "Paper"),
        Column("N", "n", group="Ours"),
        Column("Seconds", "seconds", three_digits, "Ours"),
        Column("Machine", "machine", lambda machine: letters[machine], "Ours", shown=len(letters) > 1),
        Column("Budget", "budget", group="Ours", shown=(rows["budget"] != NO_BUDGET).any()),
    ]
    note = (
        "No verdict, as the hardware differs: the paper used a GeForce RTX 3090, and for the fluid in part a "
        "Quadro RTX 8000."
    )
    notes = [note, *machine_notes(letters), _SOURCE]
    return make_table("paper_wall_clock", "Wall clock: the paper and ours", columns, rows, notes)
