"""The chapter on the gradient-alignment experiments."""

from typing import Any

import pandas as pd

from analysis.figures.style import render, styled
from analysis.report.chapters import Chapter, Picture
from analysis.tables.table import NOTHING, Column, Section, Table, percent
from analysis.theory import theory_figure, theory_fit, theory_summary


def theory_chapter(theory: pd.DataFrame) -> Chapter:
    caption = "The share of updates that point the right way, against N, beside the closed forms."
    with styled():
        figure = theory_figure(theory)
        picture = Picture("theory", caption, *render(figure), figure.get_figwidth())
    return Chapter("Theory", [picture, _fit_table(theory_fit(theory)), _summary_table(theory_summary(theory))])


def _fit_table(fit: pd.DataFrame) -> Table:
    def constant(record: Any, name: str) -> list[str]:
        error, paper = record[f"{name}_error"], record[f"paper_{name}"]
        ours = f"{record[name]:.3g}" + ("" if pd.isna(error) else f" ± {error:.2g}")
        return [ours, NOTHING if pd.isna(paper) else f"{paper:g}"]

    rows = [
        [record["experiment"], *constant(record, "A"), *constant(record, "C"), percent(record["rms"])]
        for record in fit.to_dict("records")
    ]
    columns = [Column(title, group) for group in ("Plasticity A", "Complexity C") for title in ("Ours", "Paper")]
    columns = [Column("Optimum", numeric=False), *columns, Column("Misfit")]
    notes = ["Least squares over the sizes, with errors over seeds. Misfit: root mean square, in points."]
    if fit["A_error"].isna().any():
        notes.append("A fit with no errors is one that the data do not determine.")
    return Table("theory_fit", "The network model's constants", columns, [Section("No noise", rows)], notes, fit)


def _summary_table(summary: pd.DataFrame) -> Table:
    sections = []
    for experiment, curves in summary.groupby("experiment", sort=False):
        rows = []
        for reduction, curve in curves.groupby("reduction"):
            worst = curve.loc[(curve["measured"] - curve["predicted"]).abs().idxmax()]
            measured = percent(worst["measured"], worst["error"])
            rows.append([reduction, str(worst["n"]), measured, percent(worst["predicted"])])
        sections.append(Section(experiment, rows))
    columns = [Column("Reduction", numeric=False), Column("N"), Column("Measured %"), Column("Theory %")]
    notes = ["Errors are standard errors over seeds. The CSV file has every size."]
    return Table("theory", "Where measurement and theory are furthest apart", columns, sections, notes, summary)
