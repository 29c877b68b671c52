"""The report's tables of the gradient-alignment experiments."""

import pandas as pd

from analysis.tables.numbers import DASH, percent
from analysis.tables.table import Column, ReportTable, make_table, text_column


def fit_table(fit: pd.DataFrame) -> ReportTable:
    def with_error(value: float, error: float) -> str:
        return f"{value:.3g}" if pd.isna(error) else f"{value:.3g} ± {error:.2g}"

    columns = [text_column("Optimum", "experiment")]
    for name, group in (("A", "Plasticity A"), ("C", "Complexity C")):
        columns.append(Column("Ours", (name, f"{name}_error"), with_error, group))
        columns.append(Column("Paper", f"paper_{name}", lambda value: DASH if pd.isna(value) else f"{value:g}", group))
    columns.append(Column("Misfit", "rms", percent))
    notes = ["Least squares over the sizes, with errors over seeds. Misfit: root mean square, in points."]
    if fit["A_error"].isna().any():
        notes.append("A fit with no errors is one that the data do not determine.")
    rows = fit.assign(heading="No noise")
    return make_table("theory_fit", "The network model's constants", columns, rows, notes, fit, section="heading")


def largest_deviations_table(summary: pd.DataFrame) -> ReportTable:
    deviation = (summary["measured"] - summary["predicted"]).abs()
    rows = summary.loc[deviation.groupby([summary["experiment"], summary["reduction"]], sort=False).idxmax()]
    columns = [
        text_column("Reduction", "reduction"),
        Column("N", "n"),
        Column("Measured %", ("measured", "error"), percent),
        Column("Theory %", "predicted", percent),
    ]
    notes = ["Errors are standard errors over seeds. The CSV file has every size."]
    title = "Where measurement and theory are furthest apart"
    return make_table("theory", title, columns, rows, notes, summary, section="experiment")
